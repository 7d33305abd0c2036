use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use serde_json::{Value, json};

use crate::rig::{Cart, Rig, assert_has, noise};

const PRINTING: [&str; 9] = [
    "cat a.cart file",
    "ls a.cart -l",
    "stat a.cart file",
    "info a.cart --json",
    "log a.cart",
    "mkdir a.cart -p folder --json",
    "completions bash",
    "--help",
    "--version",
];

/// What a terminal receives as the command's standard output.
pub(crate) fn on_terminal(mut cart: Cart) -> String {
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&screen).and(unlockpt(&screen)).unwrap();
    let name = ptsname(&screen, Vec::new()).unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    cart.command.stdout(
        rustix::fs::open(OsStr::from_bytes(name.as_bytes()), flags, Mode::empty()).unwrap(),
    );
    let mut child = cart.spawn();
    let mut shown = Vec::new();
    // Linux ends a terminal's output with an error.
    let _ = File::from(screen).read_to_end(&mut shown);
    assert!(child.wait().unwrap().success());
    String::from_utf8(shown).unwrap().replace("\r\n", "\n")
}

#[test]
fn control_characters_are_escaped_on_a_terminal_and_exact_in_a_pipe() {
    const NAME: &str = "a\x1b[2J\u{9b}b";
    let rig = Rig::new();
    rig.cart("put a.cart first").env("CART_ACTOR", NAME).ok();
    rig.cart("snapshot create a.cart v1 -m").arg(NAME).ok();
    rig.cart("ln a.cart -s").arg(NAME).arg(NAME).ok();
    rig.cart("kv put a.cart").arg(NAME).arg(NAME).ok();
    for line in [
        "ls a.cart",
        "ls a.cart -lR",
        "log a.cart",
        "log a.cart -vn1",
        "diff a.cart v1",
        "snapshot list a.cart",
        "kv list a.cart --values",
    ] {
        assert_has(&rig.ok(line), NAME);
        let shown = on_terminal(rig.cart(line));
        assert_has(&shown, r"a\x1b[2J\u{9b}b");
        assert!(!shown.contains(['\x1b', '\u{9b}']), "{line}");
        assert!(!rig.ok(&format!("{line} --json")).contains(['\x1b', '\u{9b}']), "{line}");
    }
    assert_eq!(rig.json("ls a.cart")[0]["name"], NAME);
    for (code, line) in
        [(1, "ls"), (1, "cat a.cart"), (1, "diff a.cart"), (2, "info a.cart"), (2, "")]
    {
        assert!(
            !rig.cart(line).arg(NAME).exits(code).stderr.contains(['\x1b', '\u{9b}']),
            "{line}"
        );
    }
}

#[test]
fn a_value_ends_its_line_only_on_a_terminal() {
    let rig = Rig::new();
    rig.ok("create a.cart");
    rig.ok("kv put a.cart key value");
    assert_eq!(on_terminal(rig.cart("kv get a.cart key")), "value\n");
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let rig = Rig::new();
    rig.put("file", noise(1, 1 << 20));
    for line in PRINTING {
        let mut cart = rig.cart(line);
        cart.command.stdout(std::io::pipe().unwrap().1);
        assert_eq!(cart.ok().stderr, "", "{line}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_stream_is_an_error_and_not_a_panic() {
    let rig = Rig::new();
    rig.put("file", "content");
    let full = || File::options().write(true).open("/dev/full").unwrap();
    for line in PRINTING {
        let mut cart = rig.cart(line);
        cart.command.stdout(full());
        assert_has(&cart.exits(1).stderr, "cannot write to standard output");
    }
    for (code, line) in [(0, "verify a.cart"), (1, "cat a.cart absent"), (2, "nonsense")] {
        let mut cart = rig.cart(line);
        cart.command.stderr(full());
        cart.exits(code);
    }
}

#[test]
fn errors_are_json_too() {
    let rig = Rig::new();
    rig.put("file", "");
    let error = |code, line| serde_json::from_str::<Value>(&rig.fails(code, line)).unwrap();
    assert_eq!(
        error(1, "cat a.cart absent --json"),
        json!({
            "error": "not-found", "code": 1, "archive": "a.cart", "path": "absent",
            "message": "no such file or folder in the archive", "hint": null,
        })
    );
    assert_eq!(error(2, "cat a.cart --json")["error"], "usage");
}

#[test]
fn summaries_go_to_standard_error_unless_quiet() {
    let rig = Rig::new();
    rig.put("file", "");
    for line in ["verify a.cart", "vacuum a.cart", "compact a.cart"] {
        let ran = rig.cart(line).ok();
        assert!(ran.stdout.is_empty() && ran.stderr.lines().count() == 1, "{line}");
        assert_eq!(rig.cart(line).arg("--quiet").ok().stderr, "");
    }
}

#[test]
fn every_command_has_help_with_an_example() {
    let rig = Rig::new();
    let mut commands = vec![String::new()];
    let mut seen = 0;
    while let Some(command) = commands.pop() {
        let help = rig.ok(&format!("{command} --help"));
        assert_has(&help, "Example");
        let listed = help
            .lines()
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .take_while(|line| !line.is_empty());
        let names = listed.filter_map(|line| line[2..].split(' ').next());
        commands.extend(
            names
                .filter(|name| !matches!(*name, "" | "help"))
                .map(|name| format!("{command} {name}")),
        );
        seen += 1;
    }
    assert!(seen >= 35, "{seen}");
}

#[test]
fn completions_know_the_commands_and_flags() {
    let rig = Rig::new();
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let script = rig.ok(&format!("completions {shell}"));
        assert!(script.contains("snapshot") && script.contains("key-file"), "{shell}");
    }
    rig.fails(2, "completions dos");
}
