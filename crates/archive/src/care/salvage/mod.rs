//! Copying all that is readable from a damaged archive into a new one.
//!
//! The pager scans the file, and `source` picks a checkpoint. `forest` turns each of its trees into
//! `remains`: leaves, and the gaps between them. From those, `versions` rebuilds each `volume` in
//! the `output`. Nothing that can be worked out again is copied, so the new books always balance.

mod audit;
mod bodies;
mod forest;
mod names;
mod nodes;
mod output;
mod policy;
mod records;
mod remains;
mod report;
mod source;
mod versions;
mod volume;

use std::path::Path;
use std::sync::Arc;

use cartridge_format::Header;
use cartridge_pager::storage::{FileStorage, Storage};
use cartridge_pager::{Keying, Pager, Wreck};

use self::nodes::Nodes;
use self::output::{Frames, NUMBER_MAX, Output};
pub use self::report::{Loss, LossKind, SalvageReport};
use self::source::Source;
use crate::engine::LogPlan;
use crate::engine::store::Store;
use crate::engine::trees::{Register, TreeId};
use crate::{Cartridge, Error, ErrorKind, Options, Result};

impl Options {
    /// Copies all that is readable from the archive at `source` to a new archive at `output`.
    ///
    /// `source` is only read, and need not be one that [`open`](Self::open) accepts. `output` must
    /// not exist, and appears only once it is complete. `progress` is called with the work done so
    /// far and its total, in bytes.
    ///
    /// The new archive has the files, records, snapshots, branches and settings of the old one, and
    /// the choices made at its creation. It has a new id, and its commit stream starts empty. If
    /// the old one is encrypted, the new one has a new master key, which only the
    /// [`secret`](Self::secret) of these options opens.
    ///
    /// A file that cannot be read whole never keeps its name: what is left of it goes to
    /// `/lost+found`, as does whatever has lost its place. Memory follows the number of files and
    /// tree nodes, and not the size of any file.
    ///
    /// ```
    /// # use cartridge_archive::{Cartridge, Options};
    /// # let folder = tempfile::tempdir()?;
    /// # let (old, new) = (folder.path().join("old.cart"), folder.path().join("new.cart"));
    /// Cartridge::create(&old)?.write("thesis.txt", "years of work")?;
    /// let mut bytes = std::fs::read(&old)?;
    /// bytes[..3 * 4096].fill(0);
    /// std::fs::write(&old, bytes)?;
    /// assert!(Cartridge::open(&old).is_err());
    ///
    /// let report = Options::new().salvage(&old, &new, |_, _| {})?;
    /// assert!(report.is_complete());
    /// assert_eq!(Cartridge::open(&new)?.read("thesis.txt")?, b"years of work");
    /// # Ok::<(), cartridge_archive::Error>(())
    /// ```
    pub fn salvage(
        &self,
        source: impl AsRef<Path>,
        output: impl AsRef<Path>,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<SalvageReport> {
        let (source, output) = (source.as_ref(), output.as_ref());
        // Under a mapping, a bad sector is a signal instead of an error.
        let reading = self.clone().read_only(true).mmap(false);
        let old = reading.open_file(source).map_err(|error| error.at(source))?;
        if output.symlink_metadata().is_ok() {
            return Err(Error::from(ErrorKind::AlreadyExists).at(output));
        }
        let new = FileStorage::create(output, self.clone().read_only(false).file_options())
            .map_err(|error| Error::io("create the archive", error).at(output))?;
        let wreck = self.scan(Arc::new(old), &mut progress).map_err(|error| error.at(source))?;
        self.rebuild(&wreck, Arc::new(new), &mut progress).map_err(|error| error.at(output))
    }

    /// The same, from the archive that `source` holds into empty `output`.
    pub fn salvage_in(
        &self,
        source: impl Storage + 'static,
        output: impl Storage + 'static,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<SalvageReport> {
        if output.size().map_err(|error| Error::io("measure the storage", error))? != 0 {
            return Err(Error::new(ErrorKind::AlreadyExists, "the storage is not empty"));
        }
        let wreck = self.scan(Arc::new(source), &mut progress)?;
        self.rebuild(&wreck, Arc::new(output), &mut progress)
    }

    fn scan(&self, source: Arc<dyn Storage>, progress: &mut dyn FnMut(u64, u64)) -> Result<Wreck> {
        let _span = tracing::debug_span!("scan").entered();
        let first_half = &mut |done, total| progress(done / 2, total);
        Ok(Wreck::scan(source, self.environment.clone(), self.secret.as_ref(), first_half)?)
    }

    fn rebuild(
        &self,
        wreck: &Wreck,
        output: Arc<dyn Storage>,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<SalvageReport> {
        let _span = tracing::debug_span!("salvage").entered();
        let (old, mut header) = (wreck.pager.header(), Header::new(self.environment.random()));
        (header.compression, header.node_size, header.page_sha256) =
            (old.compression, old.node_size, old.page_sha256);
        let keying = self.secret.as_ref().map_or(Keying::Clear, Keying::Secret);
        let pager = Pager::create(output.clone(), self.environment.clone(), header, keying)?;
        let cache_bytes = self.cache_bytes / 2;
        let writing = self.clone().read_only(false).background(false).auto_compact(false);
        let cart = writing.cache_bytes(cache_bytes).start(pager)?;

        let mut report = SalvageReport::default();
        warn_of_front(wreck, &mut report);
        let (total, mut done) = (wreck.pager.size()?, 0);
        let nodes = Nodes::new(Store::new(wreck.pager.clone(), cache_bytes));
        let source = Source::choose(wreck, &nodes, &mut report)?;
        fill(&cart, source, &mut report, &mut |bytes| {
            done = total.min(done + bytes);
            progress((total + done) / 2, total);
        })?;
        if let unreadable @ [first, ..] = &wreck.unreadable(0..u64::MAX)[..] {
            let count = unreadable.len();
            report.warn(format_args!(
                "the storage could not read {count} of its blocks, from block {first} on"
            ));
        }

        // Frames were copied whole, with the bytes of what is deleted or lost.
        match cart.compact() {
            Err(error) if !error.is_full() => return Err(error),
            _ => cart.close()?,
        }
        output.publish().map_err(|error| Error::io("create the archive", error))?;
        progress(total, total);
        Ok(report)
    }
}

fn warn_of_front(wreck: &Wreck, report: &mut SalvageReport) {
    if let Some(damage) = wreck.pager.header_damage() {
        report.warn(format_args!("the header was taken from a copy: {damage}"));
    }
    match &wreck.slot_damage {
        [None, None] => {}
        [Some(_), Some(_)] => report.warn("both meta slots are unreadable"),
        [Some(damage), None] | [None, Some(damage)] => {
            report.warn(format_args!("one meta slot: {damage}"))
        }
    }
    if wreck.checkpoints.iter().any(|found| found.slot.keyring.0.len() > 1) {
        report.warn(
            "of the archive's keys and passphrases, only the one given opens the new archive",
        );
    }
}

/// Fills an empty archive, in one checkpoint.
fn fill(
    cart: &Cartridge,
    mut source: Source<'_>,
    report: &mut SalvageReport,
    progress: &mut dyn FnMut(u64),
) -> Result<()> {
    let [entries, tails] = [TreeId::Frames, TreeId::Tails].map(|id| {
        let mut remains = source.forest.named(id);
        remains.changes = source.changes.remove(&(None, id)).unwrap_or_default();
        remains.damage.iter().for_each(|damage| report.warn(damage));
        remains
    });
    let registers = source.registers;
    let mut out = Output {
        tx: cart.begin()?,
        frames: Frames { entries, tails, logged: std::mem::take(&mut source.logged) },
        progress,
        bad_frames: Default::default(),
        maybe_unused: Default::default(),
        last_frame: 0,
        last_number: registers[Register::LastId as usize].min(NUMBER_MAX) + 1,
    };
    let txn = &mut out.tx.txn;
    (txn.edit.ops, txn.ignore_size_limit) = (None, true);
    // The numbering goes on, because snapshots are ordered by it.
    report.txn.0 = source.txn.0.clamp(1, NUMBER_MAX);
    txn.edit.view.state_mut().txn = report.txn;

    versions::rebuild(&mut out, &mut source, report)?;
    policy::copy(&mut out, &mut source, report)?;
    out.sweep()?;
    // The audit's frames are new ones, and follow those that kept their numbers.
    out.tx.txn.resume_frames_after(out.last_frame);
    audit::copy(&mut out, &mut source, report)?;

    let state = out.tx.txn.edit.view.state_mut();
    for setting in [
        Register::HistoryCommitsMax,
        Register::HistoryBytesMax,
        Register::ArchiveBytesMax,
        Register::FileBytesMax,
    ] {
        state.set_register(setting, registers[setting as usize]);
    }
    state.set_register(Register::HistoryPruned, report.txn.0);
    state.set_register(Register::LastId, out.last_number - 1);
    report.entries = out.tx.tree(TreeId::Entries).len();
    report.records = out.tx.tree(TreeId::Records).len();
    out.tx.txn.checkpoint(LogPlan::Drop)
}
