//! Joining two neighbouring nodes.

use super::Node;
use crate::Limits;
use crate::bytes::common_prefix_len;

impl Node {
    pub(crate) fn is_underfull(&self, limits: &Limits) -> bool {
        self.len() <= self.first_keyed() || self.weight(limits) < limits.node_bytes() / 4
    }

    /// One node with the entries of both, if they fit. `separator` divides them in their parent.
    pub(crate) fn merged(
        left: &Node,
        separator: &[u8],
        right: &Node,
        limits: &Limits,
    ) -> Option<Node> {
        // In a branch the separator comes down as the key of the right side's first child.
        let first = left.first_keyed();
        let edge = |node: &Node, index| (node.len() > first).then(|| node.owned_key(index));
        let (lowest, highest) = (edge(left, first), edge(right, right.len() - 1));
        let lowest = lowest.as_deref().unwrap_or(separator);
        let highest = highest.as_deref().unwrap_or(separator);
        let prefix = &lowest[..common_prefix_len(lowest, highest)];

        // Weigh before building: an underfull node beside a full one asks on every removal.
        let uncompressed = |node: &Node| {
            node.weight(limits) + (node.len() - first) * node.prefix.len() - node.prefix.len()
        };
        let len = left.len() + right.len();
        let weight = uncompressed(left) + uncompressed(right) + first * separator.len()
            - super::HEADER_BYTES
            - (len - first - 1) * prefix.len();
        if weight > limits.node_bytes() {
            return None;
        }

        let mut node = Node::with_prefix(left.level, prefix, weight, len);
        node.extend(left, 0..left.len());
        if node.level > 0 {
            node.push([separator, &[]], right.value(0), right.dirty_child(0));
        }
        node.extend(right, first..right.len());
        debug_assert_eq!(node.weight(limits), weight);
        Some(node)
    }
}
