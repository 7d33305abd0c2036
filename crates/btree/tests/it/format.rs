//! The stored form of a node.

use cartridge_btree::{Error, Node};

use crate::rig::{Rig, encode, raw_node};

fn refusal(bytes: Vec<u8>) -> Error {
    Node::decode(bytes, 0).unwrap_err()
}

#[test]
fn a_leaf_has_the_documented_bytes() {
    let mut rig = Rig::new(512);
    rig.insert(b"cat", b"22").unwrap();
    rig.insert(b"car", b"1").unwrap();
    rig.flush();
    let expected = b"\0\0\x02\0\x02\0ca\x01\0\x02\0\x03\0\x05\0r1t22";
    assert_eq!(rig.disk.pages[rig.tree.root().unwrap().as_bytes()], expected);
}

#[test]
fn the_first_key_of_a_branch_does_not_take_the_prefix() {
    let bytes = raw_node(1, b"ca", &[(b"", b"A"), (b"", b"B"), (b"t", b"C")]);
    let node = Node::decode([&bytes[..], &[0; 9]].concat(), 0).unwrap();
    assert_eq!([node.key(0), node.key(1), node.key(2)], [&b""[..], b"ca", b"cat"]);
    assert_eq!(node.value(1), b"B");
    assert_eq!(encode(&node), bytes);
}

#[test]
fn format_btree_validator_rejects_unsorted_keys() {
    let pairs: [(&[u8], &[u8]); 4] =
        [(b"b", b"a"), (b"a", b"a"), (b"a\0", b"a"), (b"same-head-2", b"same-head-1")];
    for (first, second) in pairs {
        let leaf = raw_node(0, b"p", &[(first, b"v"), (second, b"v")]);
        assert_eq!(refusal(leaf), Error::UnsortedKeys { index: 1 });
        let branch = raw_node(1, b"p", &[(b"", b"A"), (first, b"B"), (second, b"C")]);
        assert_eq!(refusal(branch), Error::UnsortedKeys { index: 2 });
    }
    let empty_separator = raw_node(1, b"", &[(b"", b"A"), (b"", b"B")]);
    assert_eq!(refusal(empty_separator), Error::UnsortedKeys { index: 1 });
}

#[test]
fn malformed_nodes_are_refused_by_name() {
    let good = raw_node(0, b"", &[(b"k", b"v")]);
    let patched = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    assert_eq!(refusal(patched(0, 33)), Error::TooDeep { level: 33 });
    assert_eq!(refusal(patched(1, 4)), Error::UnknownFlags { flags: 4 });
    assert_eq!(refusal(patched(2, 0)), Error::EmptyNode);
    assert_eq!(refusal(patched(6, 3)), Error::BadSlot { index: 0 });
    assert_eq!(refusal(patched(8, 1)), Error::TrailingBytes { end: 11 });
    assert_eq!(refusal(raw_node(0, &[1; 1024], &[(b"k", b"")])), Error::BadSlot { index: 0 });
    assert_eq!(refusal(raw_node(1, b"", &[(b"k", b"A")])), Error::BadSlot { index: 0 });
    assert_eq!(refusal(raw_node(1, b"", &[(b"", &[1; 65])])), Error::BadSlot { index: 0 });
    assert_eq!(refusal(raw_node(0, b"", &[(b"", &[1; 65_535])])), Error::Oversized);
    for len in 0..good.len() {
        assert!(matches!(refusal(good[..len].to_vec()), Error::Truncated { .. }));
    }
    assert!(matches!(Node::decode(good, usize::MAX), Err(Error::Truncated { .. })));
}

#[test]
fn a_node_with_any_byte_changed_is_refused_or_decodes_to_those_bytes() {
    let rig = Rig::counting(128, 120);
    for original in rig.disk.pages.values() {
        for (at, byte) in (0..original.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
            let mut bytes = original.clone();
            bytes[at] = byte;
            let Ok(node) = Node::decode(bytes.clone(), 0) else { continue };
            assert!(bytes.starts_with(&encode(&node)));
            assert!((1..node.len()).all(|index| node.key(index - 1) < node.key(index)));
        }
    }
}
