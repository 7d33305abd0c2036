//! Salvage keeps all that is readable, and says what it could not keep.

use std::io;
use std::path::{Path, PathBuf};

use cartridge_archive::storage::{MemoryStorage, Storage};
use cartridge_archive::{
    Cartridge, Compression, ErrorKind, LossKind, NodeSize, Options, SalvageReport, Secret,
};
use cartridge_format::PageKind;

use crate::damage::judge::{self, Case, Readable};
use crate::damage::sample::{
    BLOCK, ENTRIES, INODES, MAIN, PIECES, RECORDS, Sample, VOLUMES, contents, long_name, options,
};
use crate::rig::{noise, place};

#[track_caller]
fn assert_whole(sample: &Sample, bytes: &[u8]) -> (SalvageReport, Cartridge) {
    let (report, cart) = sample.salvage(bytes);
    assert_eq!(report.losses, []);
    assert!(contents(&cart) == sample.contents);
    (report, cart)
}

fn refusal(options: &Options, bytes: Vec<u8>) -> ErrorKind {
    let old = MemoryStorage::from_bytes(bytes);
    options.salvage_in(old, MemoryStorage::new(), |_, _| {}).unwrap_err().kind()
}

fn pages(sample: &Sample, kind: PageKind) -> Vec<usize> {
    (0..sample.blocks())
        .filter(|&at| sample.page(at).is_some_and(|(page, _)| page.kind == kind))
        .collect()
}

fn main_paths(report: &SalvageReport, kind: LossKind) -> Vec<PathBuf> {
    let own = report.losses.iter().filter(|it| it.snapshot.is_none() && it.branch.is_none());
    own.filter(|loss| loss.kind == kind).filter_map(|loss| loss.path.clone()).collect()
}

#[test]
fn a_sound_archive_is_copied_with_all_that_describes_it() {
    let unusual =
        options(true).node_size(NodeSize::Large).page_sha256(true).compression(Compression::Lz4);
    for mut sample in [Sample::closed(options(false)), Sample::logged(unusual)] {
        let old = sample.open(&sample.bytes).unwrap();
        sample.options = options(old.info().encrypted)
            .environment(std::sync::Arc::new(cartridge_archive::SeededEnvironment::new(8)));
        let (report, new) = assert_whole(&sample, &sample.bytes);
        assert_eq!((report.snapshots, report.branches, report.warnings), (1, 1, vec![]));
        assert_eq!(new.snapshots().list().unwrap(), old.snapshots().list().unwrap());
        assert_eq!(new.branches().list().unwrap(), old.branches().list().unwrap());
        assert_eq!(new.settings().unwrap(), old.settings().unwrap());
        let mut info = new.info();
        assert_ne!(std::mem::replace(&mut info.id, old.info().id), old.info().id);
        assert_eq!(info, old.info());
        assert_eq!(new.open_file("sparse").unwrap().data_after(5).unwrap(), Some(5000..5900));

        new.write("after", noise(1, 300_000)).unwrap();
        assert_eq!(new.snapshots().create("after").unwrap().txn.0, report.txn.0 + 2);
        new.snapshots().delete("first").unwrap();
        crate::rig::assert_sound(&new);
    }
}

#[test]
fn snapshots_and_branches_share_what_they_shared() {
    let sample = Sample::build(options(false), |cart| {
        cart.transact(|tx| (0..600).try_for_each(|n| tx.write(long_name(n), noise(n, 300))))
            .unwrap();
        cart.write("disk", noise(1, 300_000)).unwrap();
        let trial = cart.branches().create("trial").unwrap();
        trial.remove_all("d1").unwrap();
        for round in 0..12 {
            let line = if round % 2 == 0 { cart } else { &trial };
            line.write_at("disk", noise(round, 100), round * 20_000).unwrap();
            line.snapshots().create(&format!("s{round}")).unwrap();
        }
        cart.vacuum().unwrap();
    });
    let (_, new) = assert_whole(&sample, &sample.bytes);
    let (old, new) = (sample.bytes.len() as u64, new.stats().unwrap().file_bytes);
    assert!(new < old + old / 4, "{old} bytes became {new}");
}

#[test]
fn the_source_is_not_changed_and_no_file_is_replaced() {
    let (_folder, old) = place();
    let (new, sample) = (old.with_extension("new"), Sample::logged(options(false)));
    std::fs::write(&old, &sample.bytes).unwrap();
    let mut steps = Vec::new();
    sample.options.salvage(&old, &new, |done, total| steps.push((done, total))).unwrap();
    assert!(steps.is_sorted() && steps.last().is_some_and(|(done, total)| done == total));
    for taken in [&new, &old] {
        let error = sample.options.salvage(&old, taken, |_, _| {}).unwrap_err();
        assert_eq!((error.kind(), error.path()), (ErrorKind::AlreadyExists, Some(&**taken)));
    }
    assert!(std::fs::read(&old).unwrap() == sample.bytes);
    assert!(contents(&sample.options.open(&new).unwrap()) == sample.contents);
}

#[test]
fn the_header_and_both_slots_can_be_done_without() {
    for sample in [Sample::closed(options(false)), Sample::logged(options(false))] {
        let (report, _) = assert_whole(&sample, &sample.without(0..4));
        assert_eq!(report.warnings.len(), 2);
    }
    assert_eq!(refusal(&options(false), noise(1, 20_000)), ErrorKind::NotAnArchive);
    assert_eq!(refusal(&options(false), Vec::new()), ErrorKind::NotAnArchive);
}

#[test]
fn an_encrypted_archive_needs_one_header_and_one_keyring() {
    let sample = Sample::logged(options(true));
    let wrong = options(false).secret(Secret::key(&[1; 32]));
    let mut scraps = sample.without([0, 2]);
    scraps[BLOCK + 512..2 * BLOCK].fill(0);
    for bytes in [sample.without([1, 2]), scraps] {
        assert!(assert_whole(&sample, &bytes).1.info().encrypted);
        assert_eq!(refusal(&wrong, bytes.clone()), ErrorKind::WrongKey);
        assert_eq!(refusal(&options(false), bytes), ErrorKind::KeyNeeded);
    }
    let mut keyless = sample.without([1, 2]);
    keyless[520] ^= 1;
    assert_eq!(refusal(&sample.options, keyless), ErrorKind::Damaged);
    assert_eq!(refusal(&sample.options, sample.without(0..3)), ErrorKind::Damaged);
}

/// An archive as it was after each of two commits, both of them checkpoints.
fn two_commits() -> (Sample, Sample) {
    let fill = |cart: &Cartridge| {
        cart.transact(|tx| (0..20).try_for_each(|n| tx.write(format!("old/{n}"), noise(n, 900))))
            .unwrap();
    };
    let second = Sample::build(options(false), |cart| {
        fill(cart);
        cart.write("new", noise(1, 2 << 20)).unwrap();
    });
    (Sample::build(options(false), fill), second)
}

#[test]
fn a_copy_whose_trees_never_reached_the_disk_gives_way_to_the_one_before() {
    let (first, second) = two_commits();
    let newest = second.slot().generation;
    let unwritten = pages(&second, PageKind::Node).into_iter();
    let unwritten = unwritten.filter(|&at| second.page(at).unwrap().0.generation == newest);
    let (report, cart) = second.salvage(&second.without(unwritten.chain([1, 2])));
    assert!(contents(&cart) == first.contents);
    assert!(matches!(&report.losses[..], [loss] if loss.cause.starts_with("commit 2 is lost")));
}

#[test]
fn a_truncated_file_gives_the_best_checkpoint_that_is_left() {
    let (first, second) = two_commits();
    let (report, cart) = second.salvage(&second.bytes[..1 << 20]);
    assert!(contents(&cart) == first.contents);
    assert!(matches!(&report.losses[..], [loss] if loss.kind == LossKind::Commits));
    assert!(report.warnings[0].starts_with("truncated"));
}

#[test]
fn truncation_anywhere_is_reported() {
    for sample in [Sample::closed(options(false)), Sample::logged(options(true))] {
        for len in (BLOCK + 100..sample.bytes.len()).step_by(9 * BLOCK + 1000) {
            let _case = Case(format!("{len} bytes"));
            let (report, cart) = sample.salvage(&sample.bytes[..len]);
            assert!(!report.is_complete() || contents(&cart) == sample.contents);
        }
    }
}

#[test]
fn with_no_checkpoint_at_all_the_leaves_are_kept_and_called_stale() {
    let sample =
        Sample::build(options(false), |cart| cart.write("a/b", noise(1, 200_000)).unwrap());
    let (report, cart) = sample
        .salvage(&sample.without(pages(&sample, PageKind::SlotCopy).into_iter().chain([1, 2])));
    assert!(cart.read("a/b").unwrap() == noise(1, 200_000));
    assert_eq!(report.losses[0].kind, LossKind::Commits);
    assert!(main_paths(&report, LossKind::Stale).contains(&"/a/b".into()));
}

#[test]
fn a_damaged_log_is_replayed_as_far_as_it_is_valid() {
    let sample = Sample::logged(options(false));
    let first = sample.slot().txn.0 + 1;
    let (report, cart) = sample.salvage(&sample.without([sample.record_blocks()[2]]));
    assert!(cart.exists("logged/beside").unwrap() && !cart.exists("logged/framed").unwrap());
    let expected = format!("commits {} to {} are lost: the log is damaged", first + 2, first + 4);
    assert_eq!(report.losses.iter().map(ToString::to_string).collect::<Vec<_>>(), [expected]);
}

#[test]
fn a_damaged_node_does_not_stop_the_replay() {
    let sample = Sample::logged(options(false));
    let bytes = sample.without([sample.root("inodes"), sample.root("records")]);
    assert_eq!(sample.open(&bytes).unwrap_err().kind(), ErrorKind::Damaged);
    assert_whole(&sample, &bytes);
}

#[test]
fn the_leaves_below_any_damaged_branch_are_put_back() {
    let sample = Sample::closed(options(false));
    let branches =
        (0..sample.blocks()).filter(|&at| sample.node(at).is_some_and(|(_, level)| level > 0));
    let branches: Vec<_> = branches.collect();
    assert!(branches.len() > 10);
    for &block in &branches {
        let _case = Case(format!("block {block}"));
        assert_whole(&sample, &sample.without([block]));
    }
    // With all of them gone, nothing says which volume an old leaf belongs to.
    judge::salvage(&sample, &sample.without(branches), &Readable::default());
}

#[test]
fn leaves_that_the_space_map_cannot_vouch_for_are_called_stale() {
    let sample = Sample::build(options(false), |cart| {
        cart.transact(|tx| (0..90).try_for_each(|n| tx.write(long_name(n), noise(n, 50)))).unwrap();
        cart.transact(|tx| (20..70).try_for_each(|n| tx.remove_file(long_name(n)))).unwrap();
        cart.clone().close().unwrap();
    });
    let root = sample.root("inodes");
    assert_whole(&sample, &sample.without([root]));
    let bytes = sample.without(pages(&sample, PageKind::Zone).into_iter().chain([root]));
    let report = judge::salvage(&sample, &bytes, &Readable::default());
    assert!(main_paths(&report, LossKind::Stale).contains(&long_name(80).into()));
}

#[test]
fn files_go_back_in_place_without_any_folder_entries() {
    let sample = Sample::closed(options(false));
    let entries =
        (0..sample.blocks()).filter(|&at| sample.node(at).is_some_and(|(tree, _)| tree == ENTRIES));
    assert_whole(&sample, &sample.without(entries));
}

/// The folder's inode and name are in the first leaves, and its last files in others.
fn one_folder() -> Sample {
    Sample::build(options(false), |cart| {
        cart.transact(|tx| {
            tx.write("folder/large", noise(1, 200_000))?;
            (0..60).try_for_each(|n| tx.write(format!("folder/{n:02}{}", "n".repeat(150)), [n]))
        })
        .unwrap();
    })
}

#[test]
fn a_folder_whose_inode_is_lost_is_made_anew() {
    let sample = one_folder();
    let (report, cart) = sample.salvage(&sample.without(sample.leaves_with(INODES, b"folder")));
    assert_eq!(cart.read(format!("folder/59{}", "n".repeat(150))).unwrap(), [59]);
    assert!(main_paths(&report, LossKind::Metadata).contains(&"/folder".into()));
    assert!(main_paths(&report, LossKind::Gone).contains(&"/folder/large".into()));
    let content = report.losses.iter().find_map(|loss| loss.kept_as.as_ref()).unwrap();
    assert!(cart.read(content).unwrap() == noise(1, 200_000));
}

#[test]
fn files_whose_folder_has_lost_its_name_go_to_lost_and_found() {
    let sample = one_folder();
    let both = [INODES, ENTRIES].into_iter().flat_map(|tree| sample.leaves_with(tree, b"folder"));
    let (report, cart) = sample.salvage(&sample.without(both));
    let mut kept = report
        .losses
        .iter()
        .filter(|loss| loss.kind == LossKind::Misplaced)
        .flat_map(|loss| &loss.kept_as);
    let folder = kept.find(|path| cart.metadata(path).unwrap().is_dir()).unwrap();
    assert!(folder.starts_with("/lost+found"));
    assert_eq!(cart.read(folder.join(format!("59{}", "n".repeat(150)))).unwrap(), [59]);
    assert!(main_paths(&report, LossKind::Gone).contains(&"/".into()));
}

fn block_of(sample: &Sample, bytes: &[u8]) -> usize {
    sample.bytes.windows(32).position(|window| window == &bytes[..32]).unwrap() / BLOCK
}

#[test]
fn a_file_with_a_bad_frame_is_kept_under_another_name() {
    let mut film = noise(1, 500_000);
    let sample = Sample::build(options(false), |cart| {
        cart.write("lost+found", "taken").unwrap();
        cart.write("film", &film).unwrap();
        cart.transact(|tx| tx.hard_link("film", "link")).unwrap();
        cart.snapshots().create("saved").unwrap();
    });
    let (report, cart) = sample.salvage(&sample.without([block_of(&sample, &film[140_000..])]));
    assert_eq!(main_paths(&report, LossKind::Partial), ["/film", "/link"].map(Path::new));
    assert_eq!(report.losses[3].snapshot.as_deref(), Some("saved"));
    assert!(!cart.exists("film").unwrap() && !cart.exists("link").unwrap());
    let (kept, lost) = (report.losses[0].kept_as.as_ref().unwrap(), 131_072..262_144);
    assert!(kept.starts_with("/lost+found.1") && kept.to_str().unwrap().ends_with("-film.partial"));
    assert_eq!(report.losses[0].ranges, std::slice::from_ref(&lost));
    film[lost.start as usize..lost.end as usize].fill(0);
    assert!(cart.read(kept).unwrap() == film);
}

#[test]
fn lost_pieces_are_not_taken_for_holes() {
    let sample = Sample::closed(options(false));
    let (report, cart) =
        sample.salvage(&sample.without(sample.leaves_with(PIECES, &noise(6, 900))));
    assert!(main_paths(&report, LossKind::Partial).contains(&"/sparse".into()));
    assert!(!cart.exists("sparse").unwrap());
}

#[test]
fn lost_records_and_snapshots_are_reported() {
    let sample = Sample::closed(options(false));
    // The commit stream has the value too.
    let value = &sample.contents[&MAIN].records[&b"framed"[..]][2000..2032];
    let places = sample.bytes.windows(32).enumerate().filter(|(_, window)| *window == value);
    let framed = places.map(|(at, _)| at / BLOCK);
    let leaves =
        [sample.leaves_with(RECORDS, &noise(1, 700)), sample.leaves_with(VOLUMES, b"as imported")];
    let report = judge::salvage(
        &sample,
        &sample.without(leaves.concat().into_iter().chain(framed)),
        &Readable::default(),
    );
    assert!(report.losses.iter().any(|loss| loss.key.as_deref() == Some(b"framed")));
    assert!(report.losses.iter().any(|loss| loss.key_range.is_some()));
    assert!(
        report
            .losses
            .iter()
            .any(|loss| loss.cause.starts_with("a snapshot of any name may be lost"))
    );
}

/// A disk on which reading one block fails.
#[derive(Debug)]
struct BadSector(MemoryStorage, u64);

macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result { self.0.$name($($argument),*) })*
    };
}

impl Storage for BadSector {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        match offset / 4096 <= self.1 && self.1 * 4096 < offset + len as u64 {
            true => Err(rustix::io::Errno::IO.into()),
            false => self.0.read(offset, len),
        }
    }

    forward! {
        size() -> io::Result<u64>;
        write(offset: u64, bytes: &[u8]) -> io::Result<()>;
        grow(size: u64) -> io::Result<()>;
        shrink(size: u64) -> io::Result<()>;
        sync() -> io::Result<()>;
        try_lock_writer() -> io::Result<bool>;
        unlock_writer() -> io::Result<()>;
        pin(generation: u64) -> io::Result<()>;
        unpin(generation: u64) -> io::Result<()>;
        oldest_foreign_pin() -> io::Result<Option<u64>>;
        bell() -> u64;
        ring() -> io::Result<u64>;
    }
}

#[test]
fn an_unreadable_sector_loses_only_what_it_held() {
    let sample = Sample::logged(options(false));
    let frame = block_of(&sample, &noise(2, 9000)[4500..]);
    let cases = [
        (0, None),
        (1, None),
        (sample.root("inodes"), None),
        (frame, Some(LossKind::Gone)),
        (sample.record_blocks()[4], Some(LossKind::Commits)),
    ];
    for (block, lost) in cases {
        let (old, new) = (MemoryStorage::from_bytes(sample.bytes.clone()), MemoryStorage::new());
        let report = sample
            .options
            .salvage_in(BadSector(old, block as u64), new.handle(), |_, _| {})
            .unwrap();
        assert_eq!(report.losses.first().map(|loss| loss.kind), lost);
        assert!(report.warnings.last().unwrap().ends_with(&format!("from block {block} on")));
        assert_eq!(
            sample.options.open_in(new).unwrap().read("logged/small").unwrap(),
            b"only in the log"
        );
    }
}
