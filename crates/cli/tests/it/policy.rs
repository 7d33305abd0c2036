//! `cart policy`, and `--as` on the other commands.

use crate::rig::{Rig, assert_has};

const POLICY: &str = r#"{
  "Version": "2012-10-17",
  "Statement": [
    {"Sid": "Home", "Effect": "Allow", "Action": "All", "Resource": "/home/${aws:username}/**"},
    {"Effect": "Allow", "Action": ["Read", "List"], "Resource": "cart://*",
     "Condition": {"StringEquals": {"team": "audit"}}},
    {"Sid": "Keys", "Effect": "Deny", "Action": "*", "Resource": "/**/*.key"}
  ]
}"#;

fn governed() -> Rig {
    let rig = Rig::new();
    rig.put("home/one/notes", "mine");
    rig.put("home/one/id.key", "secret");
    rig.put("home/two/notes", "theirs");
    rig.write("policy.json", POLICY);
    rig.ok("policy set a.cart policy.json");
    rig
}

#[test]
fn as_confines_every_command() {
    let rig = governed();
    assert_eq!(rig.ok("cat a.cart home/one/notes --as one"), "mine");
    assert_eq!(rig.ok("ls a.cart home/one --as one"), "notes\n");
    assert_eq!(rig.ok("cat a.cart home/two/notes --as one --attribute team=audit"), "theirs");
    rig.cart("put a.cart home/one/new --as one").input("x").ok();
    assert_has(&rig.ok("log a.cart -n 1"), "one");
    for line in [
        "cat a.cart home/two/notes",
        "cat a.cart home/one/id.key",
        "ls a.cart",
        "stat a.cart home/two",
        "rm -r a.cart home/one",
        "mv a.cart home/one/notes home/two/x",
        "cp a.cart home/two/notes home/one/x",
        "mkdir a.cart other",
        "kv put a.cart k v",
        "kv get a.cart k",
        "snapshot create a.cart s",
        "branch create a.cart b",
        "log a.cart",
        "info a.cart",
        "verify a.cart",
        "vacuum a.cart",
        "compact a.cart",
        "config a.cart --keep-commits 1",
        "policy get a.cart",
        "policy remove a.cart",
    ] {
        assert_has(&rig.fails(4, &format!("{line} --as one")), "denied");
    }
    rig.cart("put a.cart home/one/big --as one --quota 1K").input([0; 2000]).exits(4);
    rig.cart("put new.cart home/one/f --as one").input("x").exits(1);
    rig.fails(2, "create new.cart --as one");
    rig.fails(2, "salvage a.cart new.cart --as one");
    rig.fails(2, "ls a.cart --attribute team=audit");
    assert!(!rig.path("new.cart").exists());
}

#[test]
fn explain_names_the_deciding_statement() {
    let rig = governed();
    let explain = |line: &str, code| {
        rig.cart(&format!("policy explain a.cart {line} --as one")).exits(code).text()
    };
    assert_eq!(explain("write home/one/notes", 0), "allow: statement 1 \"Home\" on line 4\n");
    assert_has(
        &explain("cart:read /home/one/id.key", 4),
        "explicit-deny: statement 3 \"Keys\" on line 7",
    );
    assert_has(
        &explain("Read home/two/notes", 4),
        "statement 2 on line 5 would apply, but for its condition on team",
    );
    assert_has(&rig.fails(2, "policy explain a.cart raed x --as one"), "cart:read");
}

#[test]
fn a_policy_with_a_mistake_is_refused_and_the_old_one_stays() {
    let rig = governed();
    let windows: Vec<u8> =
        format!("\u{feff}{}", POLICY.replace('\n', "\r\n").replace("StringEquals", "StringEqual"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
    rig.write("bad.json", windows);
    let finding =
        "bad.json:6:20: error: unknown operator \"StringEqual\"; did you mean \"StringEquals\"?";
    assert_has(&rig.fails(1, "policy set a.cart bad.json"), finding);
    assert_has(&rig.cart("policy lint bad.json").exits(1).text(), finding);
    assert_eq!(rig.ok("policy get a.cart"), POLICY);

    rig.write("shallow.json", POLICY.replace("/**/*.key", "/secrets/*"));
    assert_eq!(rig.json("policy lint shallow.json")[0]["suggestion"], "write \"/secrets/**\"");
    rig.cart("policy lint shallow.json --strict").exits(1);
}

#[test]
fn simulate_answers_each_line_and_names_a_bad_one() {
    let line = |effect: &str, resource: &str| {
        let statement = format!(
            r#"{{"Effect": "{effect}", "Action": "s3:*", "Resource": "arn:aws:s3:::b/*", "Condition": {{"NumericLessThan": {{"n": 5}}}}}}"#
        );
        format!(
            r#"{{"policy": {{"Statement": {statement}}}, "action": "s3:GetObject", "resource": "arn:aws:s3:::{resource}", "context": {{"n": 4}}}}"#
        )
    };
    let input = format!(
        "\u{feff}{}\r\n\r\n",
        [line("Allow", "b/k"), line("Deny", "b/k"), line("Allow", "c/k")].join("\r\n")
    );
    let rig = Rig::new();
    assert_eq!(
        rig.cart("policy simulate").input(&input).ok().text(),
        "allow\nexplicit-deny\nimplicit-deny\n"
    );
    rig.write("bad.jsonl", [line("Permit", "b/k"), line("Allow", "b/k")].join("\n"));
    assert_eq!(rig.cart("policy simulate bad.jsonl").exits(1).text(), "error\nallow\n");
}

#[test]
fn everyday_commands_work_in_a_home_folder() {
    let rig = governed();
    rig.write("letter", "text");
    for line in [
        "add a.cart letter --to home/new/in",
        "cp a.cart home/new/in home/new/copy",
        "mv a.cart home/new/copy home/new/moved",
        "stat a.cart home/new/moved/letter",
        "export a.cart out.tar home/new",
        "rm -r a.cart home/new",
        "import a.cart out.tar",
        "extract a.cart home/new -C out",
        "sql a.cart home/new/app.db VACUUM",
    ] {
        rig.ok(&format!("{line} --as new"));
    }
    assert_eq!(rig.read("out/home/new/moved/letter"), b"text");
    assert_has(&rig.ok("ls -R a.cart home/new --as new"), "/home/new/in/letter");
    rig.fails(4, "sql a.cart home/new/app.db VACUUM --as one");
    rig.cart("sql a.cart home/one/app.db --as one").input("ATTACH 'home/new/app.db' AS n").exits(4);

    // An import says the same of a file, a folder and nothing, where it may not look.
    for to in ["home/two/notes", "home/two", "home/none"] {
        assert_has(
            &rig.fails(4, &format!("import a.cart out.tar --to {to} --as one")),
            "to do this",
        );
    }
}

#[test]
fn a_file_can_be_copied_or_moved_into_a_drop_box() {
    let rig = governed();
    let inbox =
        r#"{"Effect": "Allow", "Action": "Create", "Resource": "/inbox/**"}, {"Sid": "Home""#;
    rig.write("policy.json", POLICY.replace(r#"{"Sid": "Home""#, inbox));
    rig.ok("policy set a.cart policy.json");
    rig.ok("cp a.cart home/one/notes inbox/first --as one");
    rig.ok("mv a.cart home/one/notes inbox/second --as one");
    assert_eq!(rig.ok("ls a.cart inbox"), "first\nsecond\n");
}
