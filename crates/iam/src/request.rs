//! The question that is put to a policy.

/// The keys that conditions and variables read. Case does not matter in a key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Context(Vec<(Box<str>, Vec<String>)>);

impl Context {
    /// A context with no keys.
    pub fn new() -> Self {
        Self::default()
    }

    fn values_mut(&mut self, key: &str) -> &mut Vec<String> {
        let key = key.to_lowercase();
        let index =
            self.0.binary_search_by(|(other, _)| (**other).cmp(&key)).unwrap_or_else(|index| {
                self.0.insert(index, (key.into(), Vec::new()));
                index
            });
        &mut self.0[index].1
    }

    /// Gives `key` this one value.
    pub fn set(&mut self, key: &str, value: &str) {
        *self.values_mut(key) = vec![value.into()];
    }

    /// Gives `key` one more value.
    pub fn add(&mut self, key: &str, value: &str) {
        self.values_mut(key).push(value.into());
    }

    /// Sets `aws:CurrentTime` and `aws:EpochTime` to so many seconds since 1970.
    pub fn set_time(&mut self, seconds: i64) {
        let time = jiff::Timestamp::from_second(seconds)
            .map_or_else(|_| seconds.to_string(), |time| time.to_string());
        self.set("aws:CurrentTime", &time);
        self.set("aws:EpochTime", &seconds.to_string());
    }

    /// The values of a key that is in lower case. There are none if it is absent.
    #[inline]
    pub(crate) fn get(&self, key: &str) -> &[String] {
        // Lengths differ more often than not, which makes a scan of a few keys the quickest way.
        let found = if self.0.len() <= 16 {
            self.0.iter().position(|(other, _)| **other == *key)
        } else {
            self.0.binary_search_by(|(other, _)| (**other).cmp(key)).ok()
        };
        found.map_or(&[], |index| &self.0[index].1)
    }
}

/// Whether someone may do something to something.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub(crate) principal: Option<&'a str>,
    pub(crate) action: &'a str,
    pub(crate) resource: &'a [u8],
    pub(crate) context: &'a Context,
}

impl<'a> Request<'a> {
    /// A request by nobody in particular. A resource need not be UTF-8.
    pub fn new(
        action: &'a str,
        resource: &'a (impl AsRef<[u8]> + ?Sized),
        context: &'a Context,
    ) -> Self {
        Self { principal: None, action, resource: resource.as_ref(), context }
    }

    /// Says who asks, for statements with a `Principal` or `NotPrincipal`.
    #[must_use]
    pub fn principal(self, principal: &'a str) -> Self {
        Self { principal: Some(principal), ..self }
    }
}
