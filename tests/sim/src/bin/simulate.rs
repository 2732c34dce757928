//! `simulate [COUNT [FIRST]]` runs many seeds, and `simulate --seed SEED` traces one.

use std::process::ExitCode;
use std::time::Instant;

use ratchet_sim::simulation::{run, run_all};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let trace = arguments.first().is_some_and(|first| first == "--seed");
    let numbers: Result<Vec<u64>, _> =
        arguments[trace.into()..].iter().map(|it| it.parse()).collect();
    let started = Instant::now();
    let outcome = match (trace, numbers.as_deref()) {
        (true, Ok(&[seed])) => run(seed, true).map(|run| (1, run.coverage)),
        (false, Ok(numbers)) if numbers.len() <= 2 => {
            let count = numbers.first().copied().unwrap_or(1_000_000);
            let first = numbers.get(1).copied().unwrap_or(0);
            run_all(first..first.saturating_add(count)).map(|coverage| (count, coverage))
        }
        _ => {
            eprintln!("usage: scripts/simulate [COUNT [FIRST]] | --seed SEED");
            return ExitCode::from(2);
        }
    };
    match outcome {
        Ok((count, coverage)) => {
            println!("{count} seeds passed in {:.0?}\n{coverage:#?}", started.elapsed());
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure:?}");
            ExitCode::FAILURE
        }
    }
}
