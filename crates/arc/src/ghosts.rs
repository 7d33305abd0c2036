//! The hashes and weights of evicted entries: the list B1 or B2.

use hashbrown::HashTable;

use crate::queue::{Queue, Ticket, is_oversized};

#[derive(Debug)]
struct Ghost {
    ticket: Ticket,
    weight: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Ghosts {
    table: HashTable<Ghost>,
    queue: Queue,
}

impl Ghosts {
    /// A bucket, its control byte and a ticket.
    pub(crate) const BYTES_EACH: usize = size_of::<Ghost>() + 1 + size_of::<Ticket>();

    pub(crate) fn weight(&self) -> usize {
        self.queue.weight()
    }

    pub(crate) fn push(&mut self, ticket: Ticket, weight: usize) {
        // Keys that share a hash share a ghost, so that a poor hash cannot pile them up.
        self.remove(ticket.hash);
        self.table.insert_unique(ticket.hash, Ghost { ticket, weight }, |ghost| ghost.ticket.hash);
        self.queue.join(ticket, weight);
    }

    /// Returns whether the hash was in the list.
    pub(crate) fn remove(&mut self, hash: u64) -> bool {
        self.remove_if(hash, |ticket| ticket.hash == hash)
    }

    /// Forgets the oldest ghosts until the rest weigh `weight_max` at most.
    pub(crate) fn trim(&mut self, weight_max: usize) {
        while self.weight() > weight_max {
            let oldest = self.queue.pop().expect("every ghost has a ticket");
            self.remove_if(oldest.hash, |ticket| ticket == oldest);
        }
        let table = &mut self.table;
        self.queue.tidy(|ticket| table.find(ticket.hash, |g| g.ticket == *ticket).is_some());
        if is_oversized(table.len(), table.capacity()) {
            table.shrink_to(2 * table.len(), |ghost| ghost.ticket.hash);
        }
    }

    fn remove_if(&mut self, hash: u64, matches: impl Fn(Ticket) -> bool) -> bool {
        let Ok(found) = self.table.find_entry(hash, |ghost| matches(ghost.ticket)) else {
            return false;
        };
        self.queue.leave(found.remove().0.weight);
        true
    }

    #[cfg(test)]
    pub(crate) fn tickets(&self) -> usize {
        self.queue.tickets()
    }
}
