//! Wildcards, variables, principals, the index and the cache.

use cartridge_iam::{Context, Decision, Evaluator, Request};
use proptest::prelude::*;

use crate::{context, policy, seeded};

fn covers(pattern: &str, resource: impl AsRef<[u8]>, context: &Context) -> bool {
    let policy =
        policy(&format!("{{'Effect': 'Allow', 'Action': 'Read', 'Resource': '{pattern}'}}"));
    policy.decide(&Request::new("CART:read", &resource, context)) == Decision::Allow
}

#[test]
fn a_star_crosses_slashes_except_in_a_glob() {
    let cases = [
        ("cart://data/*/private/*", "/data/a/b/private/c/d", true),
        ("cart:///data/*", "cart://data/a/b", true),
        ("/data/*", "/data/a", true),
        ("/data/*", "/data/a/b", false),
        ("/data/**", "/data/a/b", true),
        ("/data/**", "/database", false),
        ("/data/**/*.key", "/data/a.key", true),
        ("/data/**/*.key", "/data/a/b/c.key", true),
        ("/data/**/key", "/data/monkey", false),
        ("/a?b", "/a/b", false),
        ("/a?b", "/aéb", true),
        ("/a*??b", "/aéb", false),
        ("/Data", "/data", false),
        ("/a.[b]", "/axb", false),
        ("arn:aws:s3:::data/*", "arn:aws:s3:::data/a/b:c", true),
        ("arn:aws:sqs:*", "arn:aws:sqs:here:1:queue", true),
        ("arn:aws:sqs:*1:2:queue", "arn:aws:sqs:here:1:2:queue", false),
    ];
    for (pattern, resource, expected) in cases {
        assert_eq!(covers(pattern, resource, &Context::new()), expected, "{pattern} {resource}");
    }
    assert!(covers("/a?/*", b"/a\xff/new\nline", &Context::new()));
}

#[test]
fn variables_separate_users_and_a_user_named_star_gains_nothing() {
    let user = |name| context(&[("aws:username", name)]);
    for pattern in ["/home/${aws:username}/*", "cart://*/${AWS:UserName}/*"] {
        assert!(covers(pattern, "/home/one/f", &user("one")));
        assert!(covers(pattern, "/home/*/f", &user("*")));
        for other in [user("two"), user("*"), user("o??"), user("${aws:username}"), Context::new()]
        {
            assert!(!covers(pattern, "/home/one/f", &other));
        }
    }
    assert!(covers("/${team, `all`}/${*}${?}${$}", "/all/*?$", &Context::new()));
    assert!(!covers("/${team, `all`}", "/all", &context(&[("team", "all"), ("team", "ops")])));
}

#[test]
fn a_hostile_pattern_has_no_exponential_case() {
    for star in ["*", "**", "*?"] {
        let pattern = format!("/{}b", format!("{star}a").repeat(200));
        assert!(!covers(&pattern, format!("/{}", "a".repeat(5000)), &Context::new()));
    }
}

#[test]
fn principals_and_the_not_forms_select_statements_and_explain_names_the_decider() {
    let policy = policy(
        "{'Effect': 'Allow', 'Principal': {'AWS': ['one', 'arn:aws:iam::7:root']}, 'NotAction': 'Delete', 'NotResource': '/s/**'},
         {'Sid': 'Others', 'Effect': 'Deny', 'NotPrincipal': 'one', 'Action': 'cart:w*', 'Resource': '*'},
         {'Effect': 'Allow', 'Action': 'All', 'Resource': '*', 'Condition': {'Bool': {'admin': true}}}",
    );
    let ask = |who, action, resource| {
        let why = policy.explain(&Request::new(action, resource, &Context::new()).principal(who));
        assert_eq!(why.unmet[0].1, "admin");
        (why.decision, why.statement.map(|statement| statement.to_string()))
    };
    assert_eq!(
        ask("one", "cart:write", "/a"),
        (Decision::Allow, Some("statement 1 on line 1".into()))
    );
    assert_eq!(ask("arn:aws:iam::7:user/x", "cart:read", "/a").0, Decision::Allow);
    assert_eq!(
        ask("two", "cart:write", "/a"),
        (Decision::ExplicitDeny, Some("statement 2 \"Others\" on line 2".into()))
    );
    for (who, action, resource) in
        [("two", "cart:read", "/a"), ("one", "cart:delete", "/a"), ("one", "cart:read", "/s/a")]
    {
        assert_eq!(ask(who, action, resource), (Decision::ImplicitDeny, None));
    }
}

/// The obvious recursive definition of a glob without `/**/`.
fn naive(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [b'*', b'*', rest @ ..] => (0..=text.len()).any(|at| naive(rest, &text[at..])),
        [b'*', rest @ ..] => {
            (0..=text.len()).any(|at| !text[..at].contains(&b'/') && naive(rest, &text[at..]))
        }
        [first, rest @ ..] => {
            text.first().is_some_and(|own| own == first || (*first == b'?' && *own != b'/'))
                && naive(rest, &text[1..])
        }
    }
}

fn statement() -> impl Strategy<Value = String> {
    let pick = |choices: &'static [&'static str]| proptest::sample::select(choices);
    let parts = (
        pick(&["Allow", "Allow", "Deny"]),
        pick(&["", "'Principal': 'a',", "'NotPrincipal': ['ab'],"]),
        pick(&[
            "'Action': 'Read'",
            "'Action': ['Read', 'Write']",
            "'Action': 'cart:w*'",
            "'NotAction': 'Write'",
        ]),
        pick(&["Resource", "Resource", "NotResource"]),
        proptest::collection::vec("'/[ab]{0,3}(\\*|\\$\\{k\\})?'", 1..3),
        pick(&[
            "",
            ",'Condition': {'StringEquals': {'j': 'a'}}",
            ",'Condition': {'ForAllValues:StringLike': {'k': '${j}*'}}",
        ]),
    );
    parts.prop_map(|(effect, who, what, element, resources, when)| {
        format!(
            "{{'Effect': '{effect}', {who} {what}, '{element}': [{}] {when}}}",
            resources.join(",")
        )
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn globs_match_as_their_definition_says(pattern in "(/[ab?](\\*|\\*\\*)?[ab?]?){1,3}", text in "(/[ab]{1,3}){1,4}") {
        prop_assert_eq!(covers(&pattern, &text, &Context::new()), naive(pattern.as_bytes(), text.as_bytes()));
    }

    #[test]
    fn the_index_and_the_cache_change_no_decision(
        statements in proptest::collection::vec(statement(), 0..8),
        requests in proptest::collection::vec(("a|ab", "cart:(read|write)", "/[ab]{0,3}", proptest::collection::vec(("j|k", "|a|ab"), 0..3)), 60),
    ) {
        let evaluator = Evaluator::new(policy(&statements.join(",")));
        for (who, action, resource, values) in &requests {
            let context = context(&values.iter().map(|(key, value)| (&**key, &**value)).collect::<Vec<_>>());
            let request = Request::new(action, resource, &context).principal(who);
            let by_scan = evaluator.policy().explain(&request).decision;
            prop_assert_eq!([evaluator.policy().decide(&request), evaluator.decide(&request)], [by_scan; 2]);
        }
    }
}
