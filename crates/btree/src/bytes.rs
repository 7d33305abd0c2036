//! The keys and values that reads return.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::Node;

/// An owned key, which allocates only when it is over 48 bytes.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(SmallVec<[u8; 48]>);

impl Key {
    #[inline]
    pub(crate) fn new(bytes: &[u8]) -> Key {
        Key(SmallVec::from_slice(bytes))
    }

    #[inline]
    pub(crate) fn join(prefix: &[u8], suffix: &[u8]) -> Key {
        let mut key = Key::new(prefix);
        key.0.extend_from_slice(suffix);
        key
    }
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}

/// A value, read in place. It keeps its leaf in memory, and later writes do not change it.
#[derive(Clone)]
pub struct Value {
    leaf: Arc<Node>,
    span: std::ops::Range<usize>,
}

impl Value {
    #[inline]
    pub(crate) fn new(leaf: Arc<Node>, index: usize) -> Value {
        Value { span: leaf.value_span(index), leaf }
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.leaf.heap()[self.span.clone()]
    }
}

impl AsRef<[u8]> for Value {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}

#[inline]
pub(crate) fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The shortest key that is above `left` and not above `right`, given `left < right`.
pub(crate) fn shortest_separator<'a>(left: &[u8], right: &'a [u8]) -> &'a [u8] {
    &right[..=common_prefix_len(left, right)]
}
