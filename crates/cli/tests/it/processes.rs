use std::io::Write;
use std::process::Child;

use cartridge_archive::Cartridge;

use crate::rig::{Rig, assert_has, noise};

/// A `put` in the middle of its transaction: it has taken more than it gathers before locking.
fn writer(rig: &Rig) -> Child {
    let mut child = rig.cart("put a.cart file").spawn();
    child.stdin.as_mut().unwrap().write_all(&noise(1, 6 << 20)).unwrap();
    child
}

#[test]
fn a_reader_sees_the_last_commit_during_a_write() {
    let rig = Rig::new();
    rig.put("file", "old");
    let mut writer = writer(&rig);
    assert_eq!(rig.ok("cat a.cart file --wait 0"), "old");
    rig.ok("verify a.cart --wait 0");
    assert!(writer.wait().unwrap().success());
    assert!(rig.cart("cat a.cart file").ok().stdout == noise(1, 6 << 20));
}

#[test]
fn a_second_writer_waits_or_is_told_that_the_archive_is_busy() {
    let rig = Rig::new();
    rig.put("file", "old");
    let mut first = writer(&rig);
    assert_has(&rig.fails(5, "mkdir a.cart hasty --wait 0.1"), "--wait");
    let mut patient = rig.cart("mkdir a.cart patient --wait 600").spawn();
    assert!(first.wait().unwrap().success() && patient.wait().unwrap().success());
    assert_eq!(rig.ok("ls a.cart"), "file\npatient\n");
}

#[test]
fn a_killed_writer_holds_nothing_and_changes_nothing() {
    let rig = Rig::new();
    rig.put("file", "old");
    let mut writer = writer(&rig);
    writer.kill().unwrap();
    writer.wait().unwrap();
    rig.ok("mkdir a.cart next");
    assert_eq!(rig.ok("cat a.cart file"), "old");
    rig.ok("verify a.cart");
}

#[test]
fn a_put_that_waits_for_input_shuts_nobody_out() {
    let rig = Rig::new();
    rig.put("file", "old");
    let mut slow = rig.cart("put a.cart slow").spawn();
    // More than a pipe holds, so it has opened the archive and is reading.
    slow.stdin.as_mut().unwrap().write_all(&[0; 500_000]).unwrap();
    rig.ok("mkdir a.cart quick --wait 0");
    assert!(slow.wait().unwrap().success());
    assert_eq!(rig.ok("ls a.cart"), "file\nquick\nslow\n");
}

#[test]
fn an_archive_can_be_piped_into_itself() {
    let rig = Rig::new();
    let content = noise(1, 8 << 20);
    rig.put("x", &content);
    for to in ["y", "x"] {
        let mut cat = rig.cart("cat a.cart x").spawn();
        let mut put = rig.cart("put a.cart").arg(to);
        put.command.stdin(cat.stdout.take().unwrap());
        put.ok();
        assert!(cat.wait().unwrap().success());
        assert!(rig.cart("cat a.cart").arg(to).ok().stdout == content);
    }
}

#[test]
fn puts_that_race_to_create_an_archive_all_land() {
    let rig = Rig::new();
    let mut puts: Vec<_> =
        (0..6).map(|n| rig.cart(&format!("put a.cart {n} --wait 600")).spawn()).collect();
    puts.iter_mut().for_each(|put| drop(put.stdin.take()));
    for put in puts {
        let output = put.wait_with_output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    assert_eq!(rig.ok("ls a.cart"), "0\n1\n2\n3\n4\n5\n");
}

#[test]
fn a_program_that_has_the_archive_open_shares_it() {
    let rig = Rig::new();
    let cart = Cartridge::create(rig.path("a.cart")).unwrap();
    cart.write("from-library", "one").unwrap();
    rig.ok("cp a.cart from-library from-cart");
    assert_eq!(cart.read("from-cart").unwrap(), b"one");
}
