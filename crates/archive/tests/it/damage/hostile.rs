//! Bytes that pass their checksums and are wrong all the same.

use std::ops::Range;
use std::process::Command;

use fastrand::Rng;
use rustix::process::{Resource, Rlimit, setrlimit};

use super::exercise::exercise;
use super::forge::targets;
use super::judge::Case;
use super::sample::{Sample, options};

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

fn try_seeds(seeds: Range<u64>) {
    let samples = [Sample::closed(options(false)), Sample::logged(options(false))];
    let targets = samples.each_ref().map(|sample| targets(&sample.bytes));
    let mut opened = 0;
    for seed in seeds.clone() {
        let (mut rng, which) = (Rng::with_seed(seed), seed as usize % 2);
        let (mut bytes, [slots, records, pages]) = (samples[which].bytes.clone(), &targets[which]);
        for _ in 0..rng.u8(1..=6) {
            let among = match rng.u8(..24) {
                0 => slots,
                1..=3 if !records.is_empty() => records,
                _ => pages,
            };
            let target = rng.choice(among).unwrap();
            mutate(&mut rng, &mut bytes, &target.body);
            target.repair(&mut bytes);
        }
        let _case = Case(format!("seed {seed}"));
        opened += u64::from(exercise(&options(false), &bytes));
    }
    assert!(opened * 2 >= seeds.end - seeds.start, "only {opened} got past the open");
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
    let child = command.args(["--exact", name]).env(SEEDS, "0..200").env("RAYON_NUM_THREADS", "2");
    let output = child.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && printed.contains("1 passed"),
        "{}\n{printed}",
        output.status
    );
}
