//! `causal` prints the causal keyspace's figures, and `causal SEEDS [FIRST]` runs its simulation.

use std::ops::Range;
use std::process::ExitCode;

use ratchet_sim::dotted::{Tally, figures, run};

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|it| it.parse()).collect();
    match numbers.as_deref() {
        Ok([]) => print_figures(),
        Ok(&[seeds]) => return simulate(0..seeds),
        Ok(&[seeds, first]) => return simulate(first..first.saturating_add(seeds)),
        _ => {
            eprintln!("give a number of seeds and maybe the first one, or nothing for the figures");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn simulate(seeds: Range<u64>) -> ExitCode {
    let mut tally = Tally::default();
    let failed = |&seed: &u64| {
        run(seed, &mut tally).inspect_err(|it| println!("seed {seed}: {it}")).is_err()
    };
    let failures = seeds.filter(failed).take(10).count();
    println!("{tally:?}");
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn print_figures() {
    let churn = figures::churn(240);
    println!("Churn, {} nodes replaced. In the first half and the second:", churn.replaced);
    println!("  context entries in each object written: {:.2?}", churn.context_entries);
    println!("  bytes of metadata on a node: {:?}\n", churn.metadata_bytes);
    for loss in [0.1, 1.0] {
        println!(
            "With {}% of replication lost, 90% are stripped in {:?}",
            loss * 100.0,
            figures::strip_latency(60, loss)
        );
    }
    let deletes = figures::deletes(50_000, 600);
    println!(
        "\nDeletes: {} of 50000 keys are left. Stored objects were never more than {:.1} off, and {} traces remain.\n",
        deletes.live_at_the_end, deletes.largest_gap, deletes.traces
    );
    println!(
        "| Keys | Updates/s | Replication lost | Metadata, mean (bytes) | At most | Sent (bytes/s) | Objects read/s |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for (keys, rate, loss) in [
        (50_000, 0, 0.0),
        (50_000, 250, 0.1),
        (50_000, 250, 1.0),
        (50_000, 2500, 0.1),
        (50_000, 2500, 1.0),
        (500_000, 2500, 0.1),
        (500_000, 2500, 1.0),
    ] {
        let it = figures::anti_entropy(keys, 20, rate, loss);
        println!(
            "| {keys} | {rate} | {}% | {} | {} | {} | {} |",
            loss * 100.0,
            it.mean_metadata_bytes,
            it.most_metadata_bytes,
            it.bytes_sent,
            it.objects_read
        );
    }
}
