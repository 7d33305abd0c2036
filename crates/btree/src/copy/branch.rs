//! Making a branch's separators from nothing but the keys below it.

use super::Written;
use crate::bytes::{common_prefix_len, shortest_separator};
use crate::{Key, Limits, Node};

/// A branch over `children` to replace `old`, if one fits. One always does if every boundary
/// between the children is a boundary that `old` had.
pub(super) fn branch_over(children: &[Written], old: &Node, limits: &Limits) -> Option<Node> {
    build(children, &[], limits).or_else(|| {
        // No shortest separator is longer than the old one, but the first or the last may lack
        // the prefix that the old ones shared, and so cost all the others its length.
        let inner = children.get(1..children.len() - 1)?;
        let (lowest, highest) = (&inner.first()?.first, &inner.last()?.last);
        let old_len = common_prefix_len(&old.owned_key(1), &old.owned_key(old.len() - 1));
        build(children, &lowest[..old_len.min(common_prefix_len(lowest, highest))], limits)
    })
}

/// `prefix` must start every key of every child but the first and the last.
fn build(children: &[Written], prefix: &[u8], limits: &Limits) -> Option<Node> {
    let mut node = Node::empty(children[0].level + 1);
    node.insert(0, &[], children[0].page.as_bytes());
    for (left, right) in children.iter().zip(&children[1..]) {
        let separator = separator(&left.last, &right.first, prefix);
        node.insert(node.len(), &separator, right.page.as_bytes());
    }
    node.expect_within(limits).is_ok().then_some(node)
}

/// The shortest key with `prefix` that is above `left` and not above `right`, one of which has it.
fn separator(left: &[u8], right: &[u8], prefix: &[u8]) -> Key {
    if right.starts_with(prefix) {
        return Key::new(&right[..shortest_separator(left, right).len().max(prefix.len())]);
    }
    // `right` is above every key with the prefix, so it is enough to get above `left`.
    let highest_bytes = left[prefix.len()..].iter().take_while(|&&byte| byte == u8::MAX).count();
    Key::join(&left[..prefix.len() + highest_bytes], &[u8::MAX])
}
