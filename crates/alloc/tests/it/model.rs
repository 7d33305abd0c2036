//! Random histories against a vector with one state for each block.

use std::collections::BTreeSet;

use cartridge_alloc::{Allocator, BlockState, Error, Extent, ZONE_BLOCKS};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::{Disk, ZONE, config, extent};

const BLOCKS: usize = ZONE as usize;

#[derive(Clone, Copy, PartialEq)]
enum Block {
    Free,
    Live,
    /// With the generation of its set.
    Pending(u64),
    /// Free, but pending again after a reopen unless its zone changes first.
    Released(u64),
}

impl Block {
    fn state(self) -> BlockState {
        match self {
            Self::Free | Self::Released(_) => BlockState::Free,
            Self::Live => BlockState::Live,
            Self::Pending(_) => BlockState::Pending,
        }
    }

    fn is_free(&self) -> bool {
        self.state() == BlockState::Free
    }
}

#[derive(Default)]
struct Model {
    blocks: Vec<Block>,
    dirty: BTreeSet<u64>,
}

impl Model {
    fn end_of(&self, wanted: impl Fn(&Block) -> bool) -> u64 {
        self.blocks.iter().rposition(wanted).map_or(0, |last| last as u64 + 1)
    }

    fn used_end(&self) -> u64 {
        self.end_of(|block| !block.is_free())
    }

    fn count(&self, extent: Extent, state: BlockState) -> usize {
        let blocks = self.blocks.iter().skip(extent.start as usize).take(extent.blocks as usize);
        blocks.filter(|block| block.state() == state).count()
    }

    /// The free runs below the used end, zone by zone.
    fn holes(&self) -> Vec<Vec<Extent>> {
        let mut end = 0;
        let holes_in = |zone: &[Block]| {
            let runs = zone.chunk_by(|a, b| a.is_free() == b.is_free()).filter_map(|run| {
                end += run.len() as u64;
                run[0].is_free().then(|| extent(end - run.len() as u64, run.len() as u32))
            });
            runs.collect()
        };
        self.blocks[..self.used_end() as usize].chunks(BLOCKS).map(holes_in).collect()
    }

    fn place(&self, blocks: u32) -> Extent {
        let hole = self.holes().into_iter().find_map(|zone| {
            let fitting = zone.into_iter().filter(|hole| hole.blocks >= blocks);
            if blocks < 64 { fitting.min() } else { fitting.min_by_key(|hole| hole.blocks) }
        });
        let end = self.used_end();
        let fits = end % ZONE_BLOCKS + u64::from(blocks) <= ZONE_BLOCKS;
        let tail = if fits { end } else { end.next_multiple_of(ZONE_BLOCKS) };
        extent(hole.map_or(tail, |hole| hole.start), blocks)
    }

    fn set(&mut self, extent: Extent, state: Block) {
        let number = extent.start as usize / BLOCKS;
        while self.blocks.len() <= extent.start as usize {
            self.dirty.insert((self.blocks.len() / BLOCKS) as u64);
            self.blocks.extend([Block::Free; BLOCKS]);
        }
        self.dirty.insert(number as u64);
        let zone = &mut self.blocks[number * BLOCKS..][..BLOCKS];
        zone.iter_mut().filter(|block| block.is_free()).for_each(|block| *block = Block::Free);
        if let Block::Pending(generation) = state {
            let older = zone.iter().filter_map(|block| match block {
                Block::Pending(generation) => Some(*generation),
                _ => None,
            });
            let older = older.min().unwrap_or(generation);
            for block in zone {
                if matches!(*block, Block::Pending(other) if other > older) {
                    *block = state;
                }
            }
        }
        self.blocks[extent.start as usize..extent.end() as usize].fill(state);
    }

    fn release(&mut self, oldest_reader: u64) {
        for block in &mut self.blocks {
            if let Block::Pending(generation) = *block
                && generation < oldest_reader
            {
                *block = Block::Released(generation);
            }
        }
    }

    fn reopen(&mut self) {
        for block in &mut self.blocks {
            if let Block::Released(generation) = *block {
                *block = Block::Pending(generation);
            }
        }
    }

    fn room(&self, limit: u64) -> u64 {
        let used = self.blocks.chunks(4).take(limit as usize / 4);
        4 * (limit / 4 - used.filter(|quad| !quad.iter().all(Block::is_free)).count() as u64)
    }
}

/// Part of an extent that was live at some time, so that any mix of states turns up.
#[derive(Clone, Debug)]
struct Pick {
    extent: Index,
    part: Option<(Index, u32)>,
}

#[derive(Clone, Debug)]
enum Step {
    Allocate(u32),
    ClaimAt(u64, u32),
    Claim(Pick),
    Cancel(Pick),
    Retire(Pick),
    NextGeneration,
    Release { lag: u64 },
    Store,
    Reopen,
}

fn step() -> impl Strategy<Value = Step> {
    let length =
        || prop_oneof![6 => 1..8u32, 4 => 8..130u32, 2 => 130..3000u32, 1 => ZONE - 2..=ZONE];
    let pick = || {
        (any::<Index>(), prop::option::weighted(0.4, (any::<Index>(), length())))
            .prop_map(|(extent, part)| Pick { extent, part })
    };
    prop_oneof![
        10 => length().prop_map(Step::Allocate),
        1 => (0..3 * ZONE_BLOCKS, length()).prop_map(|(start, n)| Step::ClaimAt(start, n)),
        2 => pick().prop_map(Step::Claim),
        4 => pick().prop_map(Step::Cancel),
        8 => pick().prop_map(Step::Retire),
        4 => Just(Step::NextGeneration),
        2 => (0..4u64).prop_map(|lag| Step::Release { lag }),
        1 => Just(Step::Store),
        1 => Just(Step::Reopen),
    ]
}

#[derive(Default)]
struct History {
    allocator: Allocator,
    disk: Disk,
    model: Model,
    generation: u64,
    extents: Vec<Extent>,
}

impl History {
    fn run(&mut self, step: Step) {
        let loads = self.disk.loads.get();
        let mut loads_max = 1;
        match step {
            Step::Allocate(blocks) => {
                let expected = self.model.place(blocks);
                assert_eq!(self.allocator.allocate(&self.disk, blocks), Ok(expected));
                self.model.set(expected, Block::Live);
                self.extents.push(expected);
            }
            Step::ClaimAt(start, blocks) => self.claim(within_zone(start, blocks)),
            Step::Claim(pick) => self.claim(self.resolve(pick)),
            Step::Cancel(pick) => {
                let extent = self.resolve(pick);
                let result = self.allocator.cancel(&self.disk, extent);
                self.expect_freed(extent, Block::Free, result);
            }
            Step::Retire(pick) => {
                let extent = self.resolve(pick);
                let result = self.allocator.retire(&self.disk, extent, self.generation);
                self.expect_freed(extent, Block::Pending(self.generation), result);
            }
            Step::NextGeneration => self.generation += 1,
            Step::Release { lag } => {
                let oldest_reader = (self.generation + 1).saturating_sub(lag);
                self.allocator.release(oldest_reader);
                self.model.release(oldest_reader);
                loads_max = 0;
            }
            Step::Store | Step::Reopen => {
                self.disk.store(&mut self.allocator);
                self.model.dirty.clear();
                if let Step::Reopen = step {
                    self.allocator = self.disk.open();
                    self.model.reopen();
                }
                loads_max = 0;
            }
        }
        self.compare_figures();
        assert!(self.disk.loads.get() - loads <= loads_max);
        self.compare_states();
    }

    fn resolve(&self, pick: Pick) -> Extent {
        if self.extents.is_empty() {
            return extent(0, 1);
        }
        let whole = *pick.extent.get(&self.extents);
        pick.part.map_or(whole, |(offset, blocks)| {
            within_zone(whole.start + offset.index(whole.blocks as usize) as u64, blocks)
        })
    }

    fn claim(&mut self, extent: Extent) {
        let result = self.allocator.claim(&self.disk, extent);
        if self.model.count(extent, BlockState::Live) == 0 {
            assert_eq!(result, Ok(()));
            self.model.set(extent, Block::Live);
            self.extents.push(extent);
        } else {
            assert_eq!(result, Err(Error::AlreadyLive(extent)));
        }
    }

    fn expect_freed(&mut self, extent: Extent, state: Block, result: Result<(), Error>) {
        if self.model.count(extent, BlockState::Live) == extent.blocks as usize {
            assert_eq!(result, Ok(()));
            self.model.set(extent, state);
        } else {
            assert_eq!(result, Err(Error::NotLive(extent)));
        }
    }

    fn compare_figures(&self) {
        let Self { allocator, model, .. } = self;
        let end = model.used_end();
        assert_eq!(allocator.used_end(), end);
        assert_eq!(allocator.live_end(), model.end_of(|block| *block == Block::Live));
        assert_eq!(allocator.zones() as usize, model.blocks.len() / BLOCKS);
        assert_eq!(allocator.dirty_zones(), Vec::from_iter(model.dirty.iter().copied()));
        for limit in [end, end + 3, end + 20_001] {
            assert_eq!(allocator.room(limit), model.room(limit));
        }
        assert!(allocator.room(end / 2) <= model.room(end / 2));

        let usage = allocator.usage();
        let counts = [BlockState::Live, BlockState::Pending, BlockState::Free]
            .map(|state| model.count(extent(0, end as u32), state) as u64);
        assert_eq!([usage.live, usage.pending, usage.free], counts);
        let longest = |zone: Vec<Extent>| zone.iter().map(|hole| u64::from(hole.blocks)).max();
        let scattered = usage.free - model.holes().into_iter().filter_map(longest).sum::<u64>();
        assert_eq!(usage.fragmentation, scattered as f64 / usage.free.max(1) as f64);
    }

    fn compare_states(&mut self) {
        for (zone, blocks) in (0..).zip(self.model.blocks.chunks(BLOCKS)) {
            let states = self.allocator.states(&self.disk, zone).unwrap();
            assert!(states.into_iter().eq(blocks.iter().map(|block| block.state())), "zone {zone}");
            if !self.model.dirty.contains(&zone) {
                assert_eq!(
                    self.allocator.summary(zone).encode(),
                    self.disk.summaries[zone as usize]
                );
            }
        }
    }
}

fn within_zone(start: u64, blocks: u32) -> Extent {
    extent(start, blocks.min(ZONE - (start % ZONE_BLOCKS) as u32))
}

proptest! {
    #![proptest_config(config(48))]

    #[test]
    fn every_history_matches_the_per_block_model(steps in prop::collection::vec(step(), 0..200)) {
        let mut history = History::default();
        steps.into_iter().for_each(|step| history.run(step));
    }
}
