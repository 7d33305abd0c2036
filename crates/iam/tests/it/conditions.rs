//! The condition operators.

use cartridge_iam::{Decision, Request};

use crate::{context, policy};

fn decide(effect: &str, operator: &str, wanted: &str, found: &[&str]) -> Decision {
    let condition = format!("{{'{operator}': {{'Some:Key': {wanted}}}}}");
    let policy = policy(&format!(
        "{{'Effect': '{effect}', 'Action': '*', 'Resource': '*', 'Condition': {condition}}}"
    ));
    let values: Vec<_> = found.iter().map(|value| ("some:KEY", *value)).collect();
    policy.decide(&Request::new("a:b", "thing", &context(&values)))
}

fn holds(operator: &str, wanted: &str, found: &[&str]) -> bool {
    decide("Allow", operator, wanted, found) == Decision::Allow
}

/// An operator, the policy's value, a request's value that passes and one that does not.
const CASES: [(&str, &str, &str, &str); 26] = [
    ("StringEquals", "['x', 'a*']", "a*", "ab"),
    ("StringNotEquals", "['x', 'y']", "X", "y"),
    ("StringEqualsIgnoreCase", "'Émile'", "éMILE", "emile"),
    ("StringNotEqualsIgnoreCase", "'x'", "y", "X"),
    ("StringLike", "'a?c*'", "aéc/d", "ac"),
    ("StringNotLike", "['a*', 'b*']", "c", "bb"),
    ("NumericEquals", "10", "10.00", "10.000000000000000001"),
    ("NumericNotEquals", "'9007199254740993'", "9007199254740992", "9007199254740993"),
    ("NumericLessThan", "10", "9", "10"),
    ("NumericLessThanEquals", "-1.5", "-1.5", "-1.4"),
    ("NumericGreaterThan", "9", "10", "9"),
    ("NumericGreaterThanEquals", "'.5'", "0.5", "0.49"),
    ("DateEquals", "'2030-01-01T01:00:00+01:00'", "1893456000", "2030-01-01T01:00:00Z"),
    ("DateNotEquals", "'2030-01'", "2030-01-02", "2030-01-01T00:00Z"),
    ("DateLessThan", "'2030-01-01'", "2029-12-31T23:59:59.9Z", "2030-01-01T00:00:00Z"),
    ("DateLessThanEquals", "1893456000", "2030-01-01", "2030-01-01T00:00:01Z"),
    ("DateGreaterThan", "'2030-01-01'", "2030-01-01T00:00:01Z", "2030-01-01"),
    ("DateGreaterThanEquals", "'2030-01-01'", "2030-01-01", "1969-01-01"),
    ("Bool", "true", "TRUE", "false"),
    ("BinaryEquals", "'AAEC'", "AAEC", "AAED"),
    ("IpAddress", "['192.0.2.0/25', '2001:db8::/32']", "::ffff:192.0.2.127", "192.0.2.128"),
    ("NotIpAddress", "'192.0.2.1'", "2001:db8::1", "192.0.2.1"),
    (
        "ArnEquals",
        "'arn:aws:sns:*:1:topic'",
        "arn:aws:sns:here:1:topic",
        "arn:aws:sns:here:2:1:topic",
    ),
    ("ArnLike", "'arn:aws:logs:*:*:group*'", "arn:aws:logs:here:1:group:a:b", "not an arn"),
    ("ArnNotEquals", "'arn:aws:s3:::a'", "arn:aws:s3:::A", "arn:aws:s3:::a"),
    ("ArnNotLike", "'arn:aws:s3:::a/*'", "arn:aws:s3:::b/a", "arn:aws:s3:::a/b/c"),
];

#[test]
fn every_operator_works_in_every_form() {
    for (operator, wanted, good, bad) in CASES {
        let form = |prefix: &str, suffix: &str| {
            [&[good][..], &[bad], &[good, bad]]
                .map(|found| holds(&format!("{prefix}{operator}{suffix}"), wanted, found))
        };
        for suffix in ["", "IfExists"] {
            assert_eq!(form("", suffix)[..2], [true, false], "{operator}");
            assert_eq!(form("ForAllValues:", suffix), [true, false, false], "{operator}");
            assert_eq!(form("ForAnyValue:", suffix), [true, false, true], "{operator}");
        }
    }
}

#[test]
fn with_its_key_absent_only_negations_if_exists_for_all_and_null_hold() {
    for (operator, wanted, ..) in CASES {
        let absent = |operator: String| holds(&operator, wanted, &[]);
        assert_eq!(absent(operator.into()), operator.contains("Not"), "{operator}");
        assert!(
            absent(format!("{operator}IfExists")) && absent(format!("ForAllValues:{operator}"))
        );
        assert!(!absent(format!("ForAnyValue:{operator}")));
    }
    assert_eq!([holds("Null", "true", &[]), holds("Null", "'false'", &[])], [true, false]);
    assert_eq!([holds("Null", "true", &[""]), holds("Null", "'false'", &[""])], [false, true]);
}

#[test]
fn a_value_of_the_wrong_type_denies_whichever_way_it_is_tested() {
    for (operator, wanted) in [
        ("NumericLessThan", "5"),
        ("NumericNotEquals", "5"),
        ("NotIpAddress", "'::1'"),
        ("DateLessThan", "0"),
        ("Bool", "false"),
    ] {
        assert_eq!(decide("Allow", operator, wanted, &["nonsense"]), Decision::ImplicitDeny);
        assert_eq!(decide("Deny", operator, wanted, &["nonsense"]), Decision::ExplicitDeny);
    }
}
