//! Chaining entries and packing them into segments.

use cartridge_format::wire::Put;

use crate::entry::FIXED_BYTES;
use crate::{Chain, ENTRY_BYTES_MAX, Entry, Error, Month, Segment};

/// Where finished segments go.
pub trait Sink {
    /// How it fails.
    type Error: From<Error>;

    /// Takes the next segment.
    fn store(&mut self, segment: Segment) -> Result<(), Self::Error>;
}

impl Sink for Vec<Segment> {
    type Error = Error;

    fn store(&mut self, segment: Segment) -> Result<(), Error> {
        self.push(segment);
        Ok(())
    }
}

/// Adds entries to a log. Its hashes do not depend on where its segments end.
///
/// If the sink fails, drop the writer, and [`resume`](Self::resume) from what the sink has.
#[derive(Debug, Default)]
pub struct Writer {
    chain: Chain,
    /// The unfinished segment, and when its month ends.
    open: Option<(Segment, i64)>,
    scratch: Vec<u8>,
}

impl Writer {
    /// A writer that goes on from `chain`.
    pub fn resume(chain: Chain) -> Self {
        Self { chain, ..Self::default() }
    }

    /// The chain after all that has been pushed.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// Adds an entry. If its time is before the last one's, it is logged with that time.
    pub fn push<S: Sink>(&mut self, entry: &Entry, sink: &mut S) -> Result<(), S::Error> {
        let time = entry.time_micros.max(self.chain.time_micros());
        self.scratch.clear();
        self.scratch.put(&entry.fixed(time));
        self.scratch.put_bytes(entry.actor.as_bytes());
        let details = self.scratch.len();
        entry.encode_details(&mut self.scratch);
        let bytes = self.scratch.len();
        if bytes > ENTRY_BYTES_MAX {
            return Err(Error::TooLarge { bytes }.into());
        }
        if self.open.as_ref().is_some_and(|(open, end)| time >= *end || !open.has_room_for(bytes)) {
            self.flush(sink)?;
        }
        let (open, _) = self.open.get_or_insert_with(|| {
            (Segment::after(self.chain.clone()), Month::of(time).next().start_micros())
        });
        open.push(&self.scratch[..FIXED_BYTES], &entry.actor, &self.scratch[details..]);
        self.chain.push_encoded(time, &self.scratch, |_, _| {});
        Ok(())
    }

    /// Ends the unfinished segment, if there is one.
    pub fn flush<S: Sink>(&mut self, sink: &mut S) -> Result<(), S::Error> {
        self.open.take().map_or(Ok(()), |(segment, _)| sink.store(segment))
    }
}
