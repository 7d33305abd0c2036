//! What one service's policies may speak of.

/// The actions, resources and keys that exist, so that a misspelt one is an error.
///
/// A list that is left empty allows anything.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Vocabulary {
    pub(crate) actions: Vec<String>,
    pub(crate) resource_prefixes: Vec<String>,
    pub(crate) keys: Vec<String>,
}

impl Vocabulary {
    /// Anything goes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Each action in a policy must match at least one of these.
    #[must_use]
    pub fn actions(mut self, actions: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.actions.extend(actions.into_iter().map(Into::into));
        self
    }

    /// Each resource must start with one of these, or with a wildcard or a variable.
    #[must_use]
    pub fn resource_prefixes(
        mut self,
        prefixes: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.resource_prefixes.extend(prefixes.into_iter().map(Into::into));
        self
    }

    /// A key with the same service prefix as one of these must be one of these.
    #[must_use]
    pub fn keys(mut self, keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.keys.extend(keys.into_iter().map(Into::into));
        self
    }
}
