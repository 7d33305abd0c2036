//! Checking a whole log.

use crate::{Chain, Checkpoint, Entry, Error, Head, Kind, Log, Operation, Source, VerifyingKey};

/// What [`Log::verify`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The head of the whole log.
    pub head: Head,
    /// The number of the first entry that is there. Those before it were pruned.
    pub first: u64,
    /// The checkpoints in it that match it and their own signatures, oldest first.
    pub checkpoints: Vec<Checkpoint>,
    /// The number of the last entry that says that entries were lost to damage.
    pub salvaged_at: Option<u64>,
}

impl Verified {
    /// The newest checkpoint that `trusted` signed. It vouches for the entries of its head only.
    pub fn signed_by(&self, trusted: &VerifyingKey) -> Option<&Checkpoint> {
        self.checkpoints.iter().rfind(|checkpoint| checkpoint.verify(trusted).is_ok())
    }
}

/// One pass over the entries.
struct Walk {
    chain: Chain,
    /// The head of what is missing from the front, until an entry accounts for it.
    missing: Option<String>,
    checkpoints: Vec<(u64, Result<Checkpoint, Error>)>,
    salvaged_at: Option<u64>,
    scratch: Vec<u8>,
}

impl Walk {
    fn push(&mut self, entry: &mut Entry) {
        if entry.kind == Kind::Audit && !entry.denied {
            let (note, index) = (&entry.details.note, self.chain.size());
            match entry.operation {
                Operation::Checkpoint => self.checkpoints.push((index, note.parse())),
                Operation::Prune | Operation::Salvage => {
                    drop(self.missing.take_if(|head| head == note))
                }
                _ => {}
            }
            if entry.operation == Operation::Salvage {
                self.salvaged_at = Some(index);
            }
        }
        self.chain.push(entry, &mut self.scratch, |_, _| {});
    }
}

impl<S: Source> Log<S> {
    /// Hashes every entry again, and checks the chain, any pruning, and the checkpoints in it.
    ///
    /// Whoever can write the log can also hash it again. Only a `saved` head, kept where they could
    /// not reach it, shows that the log still starts with the entries that it had then.
    pub fn verify(&self, saved: Option<&Head>) -> Result<Verified, S::Error> {
        let chain = self.start()?;
        let first = chain.size();
        let missing = (first > 0 && !self.0.is_excerpt()).then(|| chain.head().to_string());
        let mut walk = Walk {
            chain,
            missing,
            checkpoints: Vec::new(),
            salvaged_at: None,
            scratch: Vec::new(),
        };
        while let Some(segment) = self.0.segment(walk.chain.size())? {
            if *segment.start() != walk.chain {
                return Err(Error::Broken { index: segment.start().size() }.into());
            }
            segment.for_each::<S::Error>(|index, entry| {
                if entry.time_micros < walk.chain.time_micros() {
                    return Err(Error::Broken { index }.into());
                }
                walk.push(entry);
                Ok(())
            })?;
        }
        let sealed = self.0.sealed()?;
        if sealed != walk.chain {
            return Err(Error::Broken { index: sealed.size() }.into());
        }
        self.0.tail(&mut |entry| walk.push(entry))?;
        if walk.missing.is_some() {
            return Err(Error::Unaccounted { first }.into());
        }

        let Walk { chain, checkpoints: found, salvaged_at, .. } = walk;
        let found: Vec<_> = found
            .into_iter()
            .map(|(index, parsed)| parsed.map(|it| (index, it)))
            .collect::<Result<_, _>>()?;
        let heads = saved.into_iter().chain(found.iter().map(|(_, checkpoint)| &checkpoint.head));
        let mut roots =
            self.hashes(&heads.map(|head| 0..head.size).collect::<Vec<_>>())?.into_iter();
        if let Some(saved) = saved
            && roots.next().transpose()? != Some(saved.root)
        {
            return Err(Error::Rewritten { size: saved.size }.into());
        }
        let mut checkpoints = Vec::new();
        for ((index, checkpoint), root) in found.into_iter().zip(roots) {
            let head = checkpoint.verify_untrusted()?;
            match root {
                Ok(root) if root == head.root => checkpoints.push(checkpoint),
                Err(Error::Pruned { .. }) => {}
                // The log itself says that it is no longer what was signed.
                _ if salvaged_at.is_some_and(|at| at > index) => {}
                _ => return Err(Error::Rewritten { size: head.size }.into()),
            }
        }
        Ok(Verified { head: chain.head(), first, checkpoints, salvaged_at })
    }
}
