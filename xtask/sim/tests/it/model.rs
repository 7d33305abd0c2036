use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use xtask_sim::{Scale, Workload, check_against_model};

/// Generated workloads, which shrink by leaving steps out.
fn workloads(scale: Scale, len: usize) -> impl Strategy<Value = Workload> {
    (any::<u64>().no_shrink(), vec![prop::bool::weighted(0.98); len]).prop_map(
        move |(seed, kept)| {
            let (mut workload, mut kept) = (Workload::generate(seed, scale, len), kept.into_iter());
            workload.ops.retain(|_| kept.next() == Some(true));
            workload
        },
    )
}

fn config(cases: u32) -> ProptestConfig {
    // `PROPTEST_CASES` asks for a longer run.
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |text| text.parse().unwrap());
    let rng_seed = RngSeed::Fixed(0x5eed);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

fn check(workload: &Workload) -> Result<(), TestCaseError> {
    check_against_model(workload)
        .map(drop)
        .map_err(|error| TestCaseError::fail(format!("{error:#}")))
}

proptest! {
    #![proptest_config(config(100))]
    #[test]
    fn small_contents_behave_as_the_model_does(workload in workloads(Scale::Small, 100)) {
        check(&workload)?;
    }
}

proptest! {
    #![proptest_config(config(4))]
    #[test]
    fn long_lives_behave_as_the_model_does(workload in workloads(Scale::Small, 1000)) {
        check(&workload)?;
    }
}

proptest! {
    #![proptest_config(config(30))]
    #[test]
    fn contents_of_several_frames_behave_as_the_model_does(workload in workloads(Scale::Medium, 80)) {
        check(&workload)?;
    }
}

proptest! {
    #![proptest_config(config(10))]
    #[test]
    fn large_contents_and_deep_trees_behave_as_the_model_does(workload in workloads(Scale::Large, 60)) {
        check(&workload)?;
    }
}

#[test]
fn one_seed_gives_the_same_archive_every_time() {
    for seed in 0..6 {
        let bytes = || check_against_model(&Workload::generate(seed, Scale::Medium, 40)).unwrap();
        assert!(bytes() == bytes(), "seed {seed}");
    }
}
