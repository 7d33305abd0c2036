//! What is refused, what is warned of, and how files may be saved.

use cartridge_iam::{Policy, Severity, Vocabulary};
use proptest::prelude::*;

use crate::{document, seeded};

fn findings(document: impl AsRef<[u8]>) -> Vec<(Severity, String)> {
    let vocabulary = Vocabulary::new()
        .actions(["cart:read"])
        .resource_prefixes(["/", "cart://"])
        .keys(["cart:size"]);
    Policy::lint(document, &vocabulary)
        .iter()
        .map(|found| (found.severity, found.to_string()))
        .collect()
}

const GOOD: &str = "{'Effect': 'Deny', 'Action': 'Read', 'Resource': '/a/**', 'Condition': {'NumericLessThan': {'cart:size': 5}}}";

#[test]
fn a_mistake_is_rejected_with_its_place_and_a_suggestion() {
    assert_eq!(findings(document(GOOD)), []);
    let cases = [
        (
            "NumericLessThan",
            "NumericLesThan",
            "column 113: unknown operator \"NumericLesThan\"; did you mean \"NumericLessThan\"?",
        ),
        ("NumericLessThan", "NullIfExists", "unknown operator"),
        ("'Condition'", "'Conditions'", "did you mean \"Condition\"?"),
        ("'Deny'", "'deny'", "needs an Effect"),
        ("'Read'", "'cart:raed'", "did you mean \"cart:read\"?"),
        ("'Read'", "[]", "the list is empty"),
        ("'Read'", "'Read', 'Action': '*'", "appears twice"),
        ("'Read'", "'Read', 'NotAction': '*'", "cannot have both"),
        ("'Action': 'Read',", "", "has no Action"),
        ("'/a/**'", "'a/**'", "write \"/a/**\""),
        ("'/a/**'", "'/a/../b'", "without `//`"),
        ("'/a/**'", "'/${aws:username/a'", "no closing"),
        ("'/a/**'", "7", "must be a string"),
        ("cart:size", "cart:sise", "did you mean \"cart:size\"?"),
        ("5", "'five'", "not a decimal number"),
        ("5", "5, 'CART:size': 6", "appears twice"),
        ("{'cart:size': 5}", "{}", "tests no key"),
        ("'Effect'", "'Principal': 'agent-*', 'Effect'", "a whole name"),
        ("5}", "5,}", "not JSON"),
    ];
    for (right, wrong, words) in cases {
        let found = findings(document(&GOOD.replace(right, wrong)));
        assert!(
            matches!(&found[..], [(Severity::Error, text)] if text.contains(words)),
            "{wrong}: {found:?}"
        );
    }
    let unversioned =
        r#"{"Statement": {"Effect": "Deny", "Action": "*", "Resource": "/${aws:username}"}}"#;
    assert!(
        Policy::parse(unversioned).unwrap_err().to_string().contains("need the current Version")
    );
    for hopeless in ["", "[]", "{}", &"[".repeat(100_000), &" ".repeat(5 << 20)] {
        assert!(Policy::parse(hopeless).is_err());
    }
}

#[test]
fn a_deny_that_misses_subfolders_is_warned_of() {
    let advice = |resource: &str| {
        findings(document(&GOOD.replace("'/a/**'", resource))).pop().map(|(severity, text)| {
            assert_eq!(severity, Severity::Warning);
            text.rsplit_once("write ").unwrap().1.to_owned()
        })
    };
    assert_eq!(advice("'/a/*'").unwrap(), "\"/a/**\"");
    assert_eq!(advice("'/a/*.key'").unwrap(), "\"/a/**/*.key\"");
    assert_eq!(advice("'cart://a/'").unwrap(), "\"cart://a/*\"");
    assert_eq!(["'cart://a/*'", "['/a/*', '/a/**']", "'/a/file'"].map(advice), [None, None, None]);
}

#[test]
fn files_as_people_save_them_give_the_same_findings() {
    let text = document(&GOOD.replace(", ", ",\n").replace("/a/**", "/é/*"));
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let (marked, windows) =
        (format!("\u{feff}{text}"), format!("\u{feff}{}", text.replace('\n', "\r\n")));
    let saved = [
        marked.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        windows.into(),
    ];
    assert!(findings(&text)[0].1.starts_with("line 3, column 13"));
    assert!(saved.iter().all(|bytes: &Vec<u8>| findings(bytes) == findings(&text)));
    assert!(
        findings(b"{\n \"Id\": \"\xe9\"}")[0].1.starts_with("line 2, column 9: this is not UTF-8")
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_mangled_document_is_accepted_exactly_when_lint_finds_no_error(edits in proptest::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4)) {
        let mut bytes = document(GOOD).into_bytes();
        edits.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        let errors = Policy::lint(&bytes, &Vocabulary::new()).iter().any(|found| found.severity == Severity::Error);
        prop_assert_eq!(Policy::parse(&bytes).is_err(), errors);
    }
}
