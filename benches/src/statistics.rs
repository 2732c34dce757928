//! Counting replies, and boiling them down to figures.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;

use crate::routing::Target;

const SIGNIFICANT_DIGITS: u8 = 3;

/// What clients have seen. Latencies are in nanoseconds, and only of correct replies.
pub struct Tally {
    reads: Histogram<u64>,
    writes: Histogram<u64>,
    /// Replies within the measured time. Later ones count only as latencies.
    pub answered: u64,
    /// Reads that rightly found nothing.
    pub misses: u64,
    errors: u64,
    sample_error: Option<String>,
}

impl Tally {
    pub fn new() -> Self {
        let histogram = || Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is in range");
        let (reads, writes) = (histogram(), histogram());
        Self { reads, writes, answered: 0, misses: 0, errors: 0, sample_error: None }
    }

    pub fn record_read(&mut self, latency: Duration) {
        self.reads += latency.as_nanos() as u64;
    }

    pub fn record_write(&mut self, latency: Duration) {
        self.writes += latency.as_nanos() as u64;
    }

    pub fn record_error(&mut self, error: &anyhow::Error) {
        self.errors += 1;
        self.sample_error.get_or_insert_with(|| format!("{error:#}"));
    }

    pub fn sum(tallies: impl IntoIterator<Item = Self>) -> Result<Self> {
        let mut total = Self::new();
        for tally in tallies {
            total.reads.add(tally.reads)?;
            total.writes.add(tally.writes)?;
            total.answered += tally.answered;
            total.misses += tally.misses;
            total.errors += tally.errors;
            total.sample_error = total.sample_error.or(tally.sample_error);
        }
        Ok(total)
    }

    pub fn outcome(&self, duration: Duration) -> Outcome {
        Outcome {
            throughput: self.answered as f64 / duration.as_secs_f64(),
            reads: Latency::of(&self.reads),
            writes: Latency::of(&self.writes),
            missed_share: self.misses as f64 / self.reads.len().max(1) as f64,
            errors: self.errors,
            sample_error: self.sample_error.clone(),
            ..Outcome::default()
        }
    }

    /// Milliseconds, each with the percentage of all operations that took no longer.
    pub fn distribution(mut self) -> Result<Vec<(f64, f64)>> {
        self.reads.add(self.writes)?;
        let percentages = (0..100).map(f64::from).chain([99.5, 99.9]);
        Ok(percentages.map(|it| (self.reads.value_at_percentile(it) as f64 / 1e6, it)).collect())
    }
}

/// The figures of one trial.
#[derive(Default)]
pub struct Outcome {
    /// Correct replies a second.
    pub throughput: f64,
    pub reads: Option<Latency>,
    pub writes: Option<Latency>,
    /// Of the reads, where the store counts them.
    pub waited_share: Option<f64>,
    pub missed_share: f64,
    pub reads_at: Target,
    /// Those of the warm-up included.
    pub errors: u64,
    pub sample_error: Option<String>,
    /// If so, part of the trial was not routed as the report says.
    pub leader_moved: bool,
}

#[derive(Clone, Copy)]
pub struct Latency {
    pub p50_microseconds: f64,
    pub p99_microseconds: f64,
}

impl Latency {
    fn of(histogram: &Histogram<u64>) -> Option<Self> {
        let microseconds = |quantile| histogram.value_at_quantile(quantile) as f64 / 1000.0;
        (!histogram.is_empty()).then(|| Self {
            p50_microseconds: microseconds(0.5),
            p99_microseconds: microseconds(0.99),
        })
    }
}

/// The geometric mean of some ratios, one from each round.
#[derive(Clone, Copy)]
pub struct Ratio {
    pub mean: f64,
    /// The mean's 95% confidence interval. One round gives none.
    pub interval: Option<[f64; 2]>,
}

impl Ratio {
    pub fn of(ratios: impl IntoIterator<Item = f64>) -> Self {
        /// Student's t, from one degree of freedom on. The last is a little too wide for more.
        const T: [f64; 12] =
            [12.71, 4.3, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.2, 2.18];
        let logs: Vec<_> = ratios.into_iter().map(f64::ln).collect();
        let (count, mean) = (logs.len() as f64, logs.iter().sum::<f64>() / logs.len() as f64);
        let variance = logs.iter().map(|log| (log - mean).powi(2)).sum::<f64>() / (count - 1.0);
        let t = logs.len().checked_sub(2).map(|at| T[at.min(T.len() - 1)]);
        let margin = t.map(|t| t * (variance / count).sqrt());
        Self { mean: mean.exp(), interval: margin.map(|it| [mean - it, mean + it].map(f64::exp)) }
    }

    /// For ratios that were taken in groups, and are more alike within a group than between groups. Each
    /// group counts as one sample, unless there is only one.
    pub fn of_groups(groups: &[Vec<f64>]) -> Self {
        let of_group = |ratios: &Vec<f64>| Self::of(ratios.iter().copied());
        match groups {
            [only] => of_group(only),
            _ => Self::of(groups.iter().map(|ratios| of_group(ratios).mean)),
        }
    }

    pub fn spell_interval(self) -> String {
        self.interval.map_or("-".into(), |[low, high]| format!("{low:.2} to {high:.2}"))
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some(upper.midpoint(values[(values.len() - 1) / 2]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_of_odd_even_and_no_values() {
        assert_eq!(median([90.0, 1.0, 2.0]), Some(2.0));
        assert_eq!(median([90.0, 1.0, 4.0, 2.0]), Some(3.0));
        assert_eq!(median([]), None);
    }

    #[test]
    fn a_ratio_and_its_inverse_have_inverse_intervals() {
        let [ratio, inverse] = [[1.0, 2.0, 4.0], [1.0, 0.5, 0.25]].map(Ratio::of);
        assert_eq!((ratio.mean, ratio.spell_interval()), (2.0, "0.36 to 11.18".into()));
        assert_eq!((inverse.mean, inverse.spell_interval()), (0.5, "0.09 to 2.79".into()));
        assert_eq!(Ratio::of([3.0]).interval, None);
    }

    #[test]
    fn repeats_within_a_group_do_not_narrow_the_interval() {
        let grouped = Ratio::of_groups(&[vec![1.0; 9], vec![2.0; 9], vec![4.0; 9]]);
        assert_eq!(grouped.spell_interval(), "0.36 to 11.18");
        assert_eq!(Ratio::of_groups(&[vec![1.0, 2.0, 4.0]]).spell_interval(), "0.36 to 11.18");
    }

    #[test]
    fn percentiles_cover_all_clients() {
        let (mut fast, mut slow) = (Tally::new(), Tally::new());
        for microseconds in 1..=50 {
            fast.record_read(Duration::from_micros(microseconds));
            slow.record_read(Duration::from_micros(50 + microseconds));
        }
        (fast.answered, slow.answered) = (50, 50);
        let outcome = Tally::sum([fast, slow]).unwrap().outcome(Duration::from_secs(2));
        let reads = outcome.reads.unwrap();
        assert_eq!(outcome.throughput, 50.0);
        assert_eq!(reads.p50_microseconds.round(), 50.0);
        assert_eq!(reads.p99_microseconds.round(), 99.0);
        assert!(outcome.writes.is_none());
    }
}
