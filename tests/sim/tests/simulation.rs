use ratchet_checker::{Guarantee, check};
use ratchet_sim::simulation::{run, run_all};

#[test]
fn two_thousand_seeds_keep_the_guarantees() {
    let coverage = run_all(0..2000).unwrap();
    let rarest = [
        coverage.reads_at_followers,
        coverage.reads_that_waited,
        coverage.reads_of_overdue_keys,
        coverage.multi_key_reads_at_followers,
        coverage.long_writes,
        coverage.turns_lost,
        coverage.lost_writes,
        coverage.elections,
        coverage.hand_overs,
        coverage.crashes,
        coverage.snapshots,
        coverage.pages,
        coverage.failed_conditions,
        coverage.lost_transactions,
        coverage.expiries,
        coverage.events,
        coverage.pops_that_blocked,
        coverage.looks_at_large_collections,
        coverage.reads_at_learners,
        coverage.additions,
        coverage.promotions,
        coverage.demotions,
        coverage.removals,
        coverage.replacements,
        coverage.transfers,
        coverage.objections,
        coverage.lossless_changes,
    ];
    assert!(rarest.iter().all(|&count| count > 200), "{coverage:?}");
    // These need a leader to fall within a few milliseconds of its proposal.
    assert!(coverage.changes_left_halfway.min(coverage.changes_truncated) > 10, "{coverage:?}");
    // And this one within a flush interval of its reply.
    assert!(coverage.lost_early_replies > 10, "{coverage:?}");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        let [first, second] = [(); 2].map(|()| run(seed, false).unwrap());
        assert_eq!((first.history, first.requests), (second.history, second.requests));
    }
}

#[test]
fn eventual_reads_go_backward_under_the_same_faults() {
    let goes_backward = |&seed: &u64| {
        let history = run(seed, false).unwrap().history;
        let history: Vec<_> = history.into_iter().map(|it| it.as_if_monotonic()).collect();
        check(&history).is_err_and(|violation| violation.guarantee == Guarantee::G2)
    };
    assert!((0..200).filter(goes_backward).count() >= 10);
}
