//! Bytes that pass their checksums and are wrong all the same.

use std::ops::Range;
use std::process::Command;

use cartridge_archive::Cartridge;
use cartridge_format::Slot;
use fastrand::Rng;
use rustix::process::{Resource, Rlimit, setrlimit};

use super::exercise::exercise;
use super::fields;
use super::forge::{Target, targets};
use super::sample::{BLOCK, Sample, options};
use crate::rig::noise;

/// The seeds to try, such as `0..100000` for a long run.
const SEEDS: &str = "CARTRIDGE_HOSTILE_SEEDS";

/// One edit of the kind that decoders get wrong: a count, a length, or another entry's bytes.
fn mutate(rng: &mut Rng, bytes: &mut [u8], body: &Range<usize>) {
    // Names and content are mostly long runs or noise, and structure is small numbers.
    let mut places = std::iter::repeat_with(|| rng.usize(body.clone()));
    let at = places.by_ref().take(24).find(|&at| bytes[at] < 16 && bytes[at] != bytes[at - 1]);
    let at = at
        .unwrap_or(body.start)
        .saturating_add_signed(rng.isize(-2..=2))
        .clamp(body.start, body.end - 1);
    let len = rng.usize(1..=10).min(body.end - at);
    match rng.u8(..8) {
        0 => bytes[at] = rng.u8(..),
        1 => bytes[at] ^= 1 << rng.u8(..8),
        2 => bytes[at] = rng.u8(..8),
        3 => bytes[at] = bytes[at].wrapping_add(1),
        4 => bytes[at] = bytes[at].wrapping_sub(1),
        5 => bytes[at..at + len].fill(0xff),
        6 => bytes[at..at + len].iter_mut().for_each(|byte| *byte |= 0x80),
        _ => {
            let from = rng.usize(body.start..=body.end - len);
            bytes.copy_within(from..from + len, at);
        }
    }
}

fn forgery(rng: &mut Rng, sample: &Sample, [slots, records, pages]: &[Vec<Target>; 3]) -> Vec<u8> {
    let mut bytes = sample.bytes.clone();
    let node = |page: &Target| sample.node(page.body.start / BLOCK);
    // Each tree as often as any other, however few nodes it has.
    let some_page = |rng: &mut Rng| {
        let tree = Some(rng.u8(..14)).filter(|&tree| tree < 12);
        let own = pages.iter().filter(|page| node(page).map(|(tree, _)| tree) == tree);
        rng.choice(own.collect::<Vec<_>>()).unwrap_or(&pages[0])
    };
    match rng.u8(..8) {
        0 | 1 => fields::change_slot(rng, &mut bytes),
        2 | 3 if !records.is_empty() => {
            let record = rng.choice(records).unwrap();
            fields::change_record(rng, &mut bytes, record);
            record.repair(&mut bytes);
        }
        2..=5 => {
            for _ in 0..rng.u8(1..=3) {
                if let Some(page) = Some(some_page(rng)).filter(|page| node(page).is_some()) {
                    bytes[page.body.clone()].copy_from_slice(&sample.bytes[page.body.clone()]);
                    fields::change_node(rng, &mut bytes[page.body.clone()]);
                    page.repair(&mut bytes);
                }
            }
        }
        _ => {
            for _ in 0..rng.u8(1..=6) {
                let target = match rng.u8(..24) {
                    0 => &slots[0],
                    1..=3 if !records.is_empty() => rng.choice(records).unwrap(),
                    _ => some_page(rng),
                };
                mutate(rng, &mut bytes, &target.body);
                target.repair(&mut bytes);
            }
        }
    }
    bytes
}

fn try_seeds(seeds: Range<u64>) {
    let samples = [Sample::closed(options(false)), Sample::logged(options(false))];
    let targets = samples.each_ref().map(|sample| targets(&sample.bytes));
    let mut opened = 0;
    for seed in seeds.clone() {
        let (mut rng, which) = (Rng::with_seed(seed), seed as usize % 2);
        let bytes = forgery(&mut rng, &samples[which], &targets[which]);
        // Printed first, because a limit ends the process without a word.
        eprintln!("seed {seed}");
        opened += u64::from(exercise(&options(false), &bytes));
    }
    assert!(opened * 2 >= seeds.end - seeds.start, "only {opened} got past the open");
}

/// Opens `sample` with a changed slot.
fn with_slot(sample: &Sample, change: impl FnOnce(&mut Slot)) -> Cartridge {
    let (mut bytes, (header, mut slot)) = (sample.bytes.clone(), fields::slot_of(&sample.bytes));
    change(&mut slot);
    bytes[BLOCK..3 * BLOCK].copy_from_slice(&slot.encode(&header, None).repeat(2));
    sample.open(&bytes).unwrap()
}

#[test]
fn a_vast_commit_number_does_not_make_pruning_endless() {
    let sample = Sample::build(options(false), |cart| cart.write("old", "one").unwrap());
    let cart = with_slot(&sample, |slot| slot.txn.0 = 1 << 59);
    cart.write("new", "two").unwrap();
    assert_eq!(cart.read("new").unwrap(), b"two");
}

#[test]
fn a_frame_counter_that_is_too_low_causes_no_panic() {
    let sample =
        Sample::build(options(false), |cart| cart.write("old", noise(1, 130_000)).unwrap());
    let mut tx = with_slot(&sample, |slot| slot.registers[1] = 0).begin().unwrap();
    tx.write("new", noise(2, 100_000)).unwrap();
    assert!(tx.read("old").unwrap() == noise(1, 130_000));
}

#[test]
fn hostile_bytes_cause_no_panic_hang_or_vast_allocation() {
    if let Ok(seeds) = std::env::var(SEEDS) {
        let (start, end) = seeds.split_once("..").expect("a range of seeds");
        let seeds: Range<u64> = start.parse().unwrap()..end.parse().unwrap();
        let limit = |resource, most| {
            setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) })
        };
        limit(Resource::Data, 2 << 30).unwrap();
        limit(Resource::Cpu, 120 + seeds.end - seeds.start).unwrap();
        return try_seeds(seeds);
    }
    // The limits bind a whole process, so the test runs again in one of its own.
    let name = "damage::hostile::hostile_bytes_cause_no_panic_hang_or_vast_allocation";
    let mut command = Command::new(std::env::current_exe().unwrap());
    let child = command
        .args(["--exact", name, "--nocapture"])
        .env(SEEDS, "0..200")
        .env("RAYON_NUM_THREADS", "2");
    let output = child.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && printed.contains("1 passed"),
        "{}\n{printed}",
        output.status
    );
}
