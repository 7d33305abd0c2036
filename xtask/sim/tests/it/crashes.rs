use xtask_sim::{Campaign, Kind, SyncKind};

#[test]
fn every_crash_leaves_a_whole_commit_and_loses_no_durable_one() {
    let tally = Campaign::new(20_000).run(|_, _| {}).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(tally.states() >= 20_000);
    for kind in Kind::ALL {
        assert!(tally.of(kind) >= 100, "only {} states of: {kind}", tally.of(kind));
    }
}

/// The run must fail at a power cut, and the command that it prints must fail the same way.
fn assert_missed(kind: SyncKind, name: &str) {
    let mut campaign = Campaign::new(20_000);
    campaign.drop_sync = Some(kind);
    let failure = campaign.run(|_, _| {}).expect_err("nothing noticed the missing sync");
    let (seed, report) = (failure.seed(), failure.to_string());
    assert!(report.contains("power cut of style"), "{report}");
    assert!(report.ends_with(&format!("--seed {seed} --workloads 1 --drop-sync {name}")));

    (campaign.seed, campaign.workloads) = (seed, Some(1));
    assert_eq!(campaign.run(|_, _| {}).unwrap_err().to_string(), report);
}

#[test]
fn a_commit_without_its_sync_is_caught() {
    assert_missed(SyncKind::Log, "log");
}

#[test]
fn a_checkpoint_without_its_first_sync_is_caught() {
    assert_missed(SyncKind::BeforeSlot, "before-slot");
}

#[test]
fn a_checkpoint_without_its_second_sync_is_caught() {
    assert_missed(SyncKind::AfterSlot, "after-slot");
}
