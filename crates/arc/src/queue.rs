//! The order of one list, kept apart from the hash table that holds its members.

use std::collections::VecDeque;

/// Below this many items, tidying up costs more than it saves.
const SLACK: usize = 32;

/// Names one stay of one key in a list. The serial tells it from earlier stays and other keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) hash: u64,
    pub(crate) serial: u64,
}

/// Tickets, oldest first. A member that leaves out of turn leaves a stale ticket behind, which
/// spares the table's buckets any links.
#[derive(Debug, Default)]
pub(crate) struct Queue {
    tickets: VecDeque<Ticket>,
    members: usize,
    weight: usize,
}

impl Queue {
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    pub(crate) fn join(&mut self, ticket: Ticket, weight: usize) {
        self.tickets.push_back(ticket);
        self.members += 1;
        self.weight += weight;
    }

    /// Accounts for a member that has gone, whether or not its ticket was popped.
    pub(crate) fn leave(&mut self, weight: usize) {
        self.members -= 1;
        self.weight -= weight;
    }

    /// The oldest ticket, which may be stale.
    pub(crate) fn pop(&mut self) -> Option<Ticket> {
        self.tickets.pop_front()
    }

    /// Drops stale tickets once they outnumber the members, which makes it O(1) amortised.
    pub(crate) fn tidy(&mut self, is_current: impl Fn(&Ticket) -> bool) {
        if self.tickets.len() > 2 * self.members + SLACK {
            self.tickets.retain(is_current);
        }
        if is_oversized(self.tickets.len(), self.tickets.capacity()) {
            self.tickets.shrink_to(2 * self.tickets.len());
        }
    }

    #[cfg(test)]
    pub(crate) fn tickets(&self) -> usize {
        self.tickets.len()
    }
}

/// Whether a collection should give memory back, as when heavy entries displace many light ones.
pub(crate) fn is_oversized(len: usize, capacity: usize) -> bool {
    capacity > 6 * (len + SLACK)
}
