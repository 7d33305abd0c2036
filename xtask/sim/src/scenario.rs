//! The misfortunes that a workload is put through.

use anyhow::{Context, Result, ensure};
use cartridge_archive::storage::SimDisk;
use cartridge_archive::{FileType, Settings};
use fastrand::Rng;

use crate::crash::Crasher;
use crate::model::Model;
use crate::run::Run;
use crate::workload::{Action, Attrs, Config, Data, Edit, Generator, HANDLES, Op, one_in, pick};
use crate::{Kind, Scale, SyncKind, Tally, Workload};

/// Runs a workload with no faults, and compares the archive with the model after every step.
///
/// Returns the bytes of the closed archive.
pub fn check_against_model(workload: &Workload) -> Result<Vec<u8>> {
    let mut run = Run::new(workload.config);
    run.thorough = true;
    play(&mut run, &workload.ops)?;
    run.check_all()?;
    run.close_all_but(None)?;
    run.check_all()?;
    Ok(run.machine.disk.to_bytes())
}

fn play(run: &mut Run, ops: &[Op]) -> Result<()> {
    run.create()?;
    ops.iter().try_for_each(|op| run.step(op).map(drop))
}

/// Runs the workload and the misfortune that `seed` stands for.
pub(crate) fn run(seed: u64, drop_sync: Option<SyncKind>) -> Result<Tally> {
    let rng = &mut Rng::with_seed(Rng::with_seed(seed).u64(..));
    // In turn, so that a short run has some of each.
    let kind = match seed % 8 {
        _ if drop_sync.is_some() => Kind::PowerCut,
        1 => Kind::Survivor,
        3 => Kind::FailedIo,
        5 => Kind::FullDisk,
        _ => Kind::PowerCut,
    };
    let (scale, styles) = match rng.u8(..32) {
        0 => (Scale::Large, 3),
        1..=8 => (Scale::Medium, SimDisk::CRASH_STYLES),
        _ => (Scale::Small, 2 * SimDisk::CRASH_STYLES),
    };
    // A state costs what the archive holds, so few of them have a long past.
    let past = if one_in(rng, 6) { rng.usize(..60) } else { 0 };
    let Workload { config, ops } = Workload::generate(rng.u64(..), scale, past + rng.usize(6..24));
    let mut crasher = Crasher::new(config, styles);
    match kind {
        Kind::PowerCut => power_cuts(&mut crasher, config, &ops, past, drop_sync),
        Kind::FullDisk => full_disk(&mut crasher, config, &ops[..ops.len() / 2], rng),
        _ => {
            let handles =
                if kind == Kind::Survivor { rng.usize(2..=HANDLES) } else { rng.usize(1..=2) };
            let ops = Generator::new(rng.fork(), scale.min(Scale::Medium), Model::new(&config));
            let ops: Vec<_> = ops.with_handles(handles).take(rng.usize(5..12)).collect();
            faults(&mut crasher, config, &ops, kind)
        }
    }
    .with_context(|| format!("{kind}, {scale:?}, {config:?}"))?;
    Ok(crasher.tally)
}

/// Crashes at every step after the first `past` operations.
fn power_cuts(
    crasher: &mut Crasher,
    config: Config,
    ops: &[Op],
    past: usize,
    drop_sync: Option<SyncKind>,
) -> Result<()> {
    let start = || {
        let mut run = Run::new(config);
        run.thorough = true;
        run
    };
    let mut run = start();
    if let Some(kind) = drop_sync {
        // A sync is known by the write after it, so this takes a rehearsal.
        let mut rehearsal = start();
        play(&mut rehearsal, ops)?;
        rehearsal.close_all_but(None)?;
        let dropped = rehearsal.machine.syncs(kind);
        run.machine.disk.ignore_syncs(move |sync| dropped.contains(&sync));
    }
    if past == 0 {
        run.record();
    }
    play(&mut run, &ops[..past])?;
    run.record();
    crasher.drive(&mut run, &ops[past..], Kind::PowerCut)
}

/// Runs `ops` once for each of their I/O steps, with that step failing or killing its process.
fn faults(crasher: &mut Crasher, config: Config, ops: &[Op], kind: Kind) -> Result<()> {
    let mut rehearsal = Run::new(config);
    play(&mut rehearsal, ops)?;
    rehearsal.close_all_but(None)?;
    crasher.styles = 2;
    let mut rng = Rng::with_seed(config.seed);
    (0..rehearsal.machine.disk.steps()).try_for_each(|step| {
        let mut run = Run::new(config);
        run.machine.disk.set_seed(rng.u64(..));
        match kind {
            Kind::Survivor => run.machine.kill_at(step),
            _ => run.machine.disk.fail_step(step),
        }
        fault(crasher, &mut run, ops, kind, &mut rng)
            .with_context(|| format!("fault at step {step}"))
    })
}

fn fault(
    crasher: &mut Crasher,
    run: &mut Run,
    ops: &[Op],
    kind: Kind,
    rng: &mut Rng,
) -> Result<()> {
    if !run.create()? {
        return Ok(());
    }
    let mut rest = ops;
    while let (false, [op, later @ ..]) = (run.scarred, rest) {
        run.step(op)?;
        rest = later;
    }
    if !run.scarred {
        run.close_all_but(None)?;
    }
    crasher.tally.count(kind);
    // The disk as the fault left it is always crashed, and what comes after it only sometimes.
    let follow = one_in(rng, 16);
    run.crash_here();
    if follow {
        run.record();
    }
    let more = Generator::new(rng.fork(), Scale::Small, Model::clone(run.model()));
    let next = rest.iter().take(2).cloned().chain(more.with_handles(HANDLES)).take(3);
    for op in next {
        run.step(&op)?;
        crasher.sweep(run, kind)?;
    }
    run.crash_here();
    crasher.sweep(run, kind)?;
    run.check_all()
}

/// Fills the disk, or the archive to its limit, and then makes room again.
fn full_disk(crasher: &mut Crasher, config: Config, ops: &[Op], rng: &mut Rng) -> Result<()> {
    let mut run = Run::new(config);
    run.thorough = true;
    play(&mut run, ops)?;
    // Space that another reader can reach does not come back.
    run.close_all_but(Some(0))?;
    let mut settings = Settings::default();
    run.step(&Action::Configure(settings).into())?;
    let bytes = run.machine.disk.to_bytes().len() as u64 + rng.u64(256 << 10..400 << 10);
    if one_in(rng, 3) {
        settings.archive_bytes_max = Some(bytes);
        run.step(&Action::Configure(settings).into())?;
    } else {
        run.cramped = true;
        run.machine.disk.set_capacity(Some(bytes));
    }

    let write =
        |path: String, len, seed| Edit::Write(path, Data::Noise(len, seed), Attrs::default());
    let (mut files, snapshot_at) = (0, rng.u32(1..6));
    for len in [pick(rng, &[20_000, 70_000]), 9000, 1400] {
        while run.step(&write(format!("fill{files}"), len, 1000 + files).into())? {
            files += 1;
            ensure!(files < 10_000, "the disk never fills up");
            if files == snapshot_at {
                run.step(&Action::CreateSnapshot("full", "").into())?;
            }
        }
    }
    ensure!(run.machine.disk.to_bytes().len() as u64 <= bytes, "the archive outgrew its limit");

    // Anything may be tried now, and may fail, but only whole.
    let crash = one_in(rng, 2);
    crasher.styles = 2;
    if crash {
        run.record();
    }
    let any = Generator::new(rng.fork(), Scale::Small, Model::clone(run.model())).with_handles(1);
    let any = any.filter(|op| !matches!(op.action, Action::HoldView | Action::Configure(_)));
    for op in any.take(rng.usize(..8)) {
        run.step(&op)?;
        crasher.sweep(&mut run, Kind::FullDisk)?;
    }

    for op in clearance(run.model(), rng) {
        ensure!(run.step(&op)?, "a full disk refused {op:?}");
        run.crash_here();
        crasher.sweep(&mut run, Kind::FullDisk)?;
    }
    let again = write("again".into(), 30_000, 0).into();
    ensure!(run.step(&again)?, "the space that was freed cannot be written to");
    run.check_all()?;
    crasher.drive(&mut run, &[], Kind::FullDisk)
}

/// Steps that delete every file, record, snapshot and branch, each of which has to work.
fn clearance(model: &Model, rng: &mut Rng) -> Vec<Op> {
    let top = model.main.names.keys().filter(|path| path.rfind('/') == Some(0));
    let mut edits: Vec<Edit> = top.map(|path| Edit::RemoveAll(path.clone())).collect();
    edits.extend(model.main.records.keys().cloned().map(Edit::Delete));
    rng.shuffle(&mut edits);
    // Deleting what a snapshot holds takes space and frees none, so only a little of it must work.
    let is_file = |edit: &Edit| {
        matches!(edit, Edit::RemoveAll(path)
            if model.main.node(path).is_some_and(|node| node.kind == FileType::File))
    };
    let first = edits.iter().position(is_file).filter(|_| rng.bool()).map(|at| edits.remove(at));
    let snapshots = model.snapshots.iter().map(|saved| Action::DeleteSnapshot(saved.name));
    let branches = model.branches.keys().map(|name| Action::DeleteBranch(name));
    let volumes = snapshots.chain(branches).map(Op::from);
    first.map(Op::from).into_iter().chain(volumes).chain(edits.into_iter().map(Op::from)).collect()
}
