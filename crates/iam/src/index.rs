//! Which statements could apply to a request, by its action and by how its resource starts.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::statement::Statement;

#[derive(Clone, Debug, Default)]
pub(crate) struct Index {
    /// The statements that list an action by name, and have no wildcard among their actions.
    by_action: HashMap<Box<[u8]>, Prefixes>,
    /// The rest, whose actions have yet to be matched.
    other: Prefixes,
}

/// Statements by the fixed start of their resources, in order.
#[derive(Clone, Debug, Default)]
struct Prefixes(Vec<Prefix>);

#[derive(Clone, Debug)]
struct Prefix {
    bytes: Box<[u8]>,
    /// The longest other prefix that this one starts with.
    shorter: Option<usize>,
    statements: Vec<usize>,
}

type Lists<'a> = BTreeMap<&'a [u8], Vec<usize>>;

/// Past this, listing a statement under each action and each prefix would cost too much memory.
const PAIRS_MAX: usize = 256;

impl Index {
    pub(crate) fn new(statements: &[Statement]) -> Self {
        let mut lists: BTreeMap<Option<&[u8]>, Lists<'_>> = BTreeMap::new();
        for (number, Statement { actions, resources, .. }) in statements.iter().enumerate() {
            let named: Option<Vec<_>> =
                actions.values.iter().map(|action| action.constant().map(Some)).collect();
            let named = named.filter(|named| {
                !actions.negated && named.len() * resources.values.len() <= PAIRS_MAX
            });
            for action in named.unwrap_or_else(|| vec![None]) {
                for resource in &resources.values {
                    let prefix = if resources.negated { &[] } else { resource.prefix() };
                    let list = lists.entry(action).or_default().entry(prefix).or_default();
                    list.extend(Some(number).filter(|_| list.last() != Some(&number)));
                }
            }
        }
        let other = Prefixes::new(lists.remove(&None).unwrap_or_default());
        let by_action = lists
            .into_iter()
            .filter_map(|(action, lists)| Some((action?.into(), Prefixes::new(lists))))
            .collect();
        Self { by_action, other }
    }

    /// The candidates, each with whether its actions are known to cover `action`. Some may repeat.
    pub(crate) fn candidates(
        &self,
        action: &[u8],
        resource: &[u8],
    ) -> impl Iterator<Item = (usize, bool)> {
        let named =
            self.by_action.get(action).into_iter().flat_map(|prefixes| prefixes.of(resource));
        named
            .map(|number| (number, true))
            .chain(self.other.of(resource).map(|number| (number, false)))
    }
}

impl Prefixes {
    fn new(lists: Lists<'_>) -> Self {
        let mut prefixes = Self::default();
        for (bytes, statements) in lists {
            let shorter = prefixes.longest_from(prefixes.0.len(), bytes);
            prefixes.0.push(Prefix { bytes: bytes.into(), shorter, statements });
        }
        prefixes
    }

    /// The longest prefix of `text`, which sorts at `position`. Whatever sorts between that prefix
    /// and `text` starts with it too, so it is on the chain of the entry just before.
    fn longest_from(&self, position: usize, text: &[u8]) -> Option<usize> {
        self.chain(position.checked_sub(1)).find(|&index| text.starts_with(&self.0[index].bytes))
    }

    fn chain(&self, first: Option<usize>) -> impl Iterator<Item = usize> {
        std::iter::successors(first, |&index| self.0[index].shorter)
    }

    fn of(&self, resource: &[u8]) -> impl Iterator<Item = usize> {
        let position = self.0.partition_point(|prefix| *prefix.bytes <= *resource);
        self.chain(self.longest_from(position, resource))
            .flat_map(|index| self.0[index].statements.iter().copied())
    }
}
