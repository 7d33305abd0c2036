//! Any bytes, as the body of a tree node.

#![no_main]

use cartridge_btree::Node;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(node) = Node::decode(bytes.to_vec(), 0) else { return };
    assert!((0..node.len()).map(|index| node.key(index)).is_sorted_by(|a, b| a < b));
    let mut encoded = Vec::new();
    node.encode(&mut encoded);
    let padding = bytes.strip_prefix(&encoded[..]).expect("a node has one encoding");
    assert!(padding.iter().all(|&byte| byte == 0));
});
