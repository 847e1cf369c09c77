//! Times this crate and a peer in turn on the same work, and checks that their results are equal.

use std::time::{Duration, Instant};

/// A benchmark runs for at least `MIN_ROUNDS` rounds and at least `MIN_TIME`.
const MIN_ROUNDS: usize = 11;
const MIN_TIME: Duration = Duration::from_secs(8);

/// A workload: runs its first `n` units, and returns a digest of the results.
pub type Work<'a> = Box<dyn FnMut(usize) -> u64 + 'a>;

/// Folds a result into an order-sensitive digest. `libext2fs.c` uses the same function.
#[inline]
pub fn fold(digest: u64, value: u64) -> u64 {
    digest.rotate_left(5) ^ value
}

/// Runs the workloads that the command line names, or all if it names none.
pub struct Bench {
    chosen: Vec<String>,
    known: Vec<&'static str>,
}

impl Bench {
    pub fn new(chosen: Vec<String>) -> Self {
        Self { chosen, known: Vec::new() }
    }

    /// Returns whether the workload `name` was selected. Call this before an expensive set-up.
    pub fn wants(&mut self, name: &'static str) -> bool {
        self.known.push(name);
        self.chosen.is_empty() || self.chosen.iter().any(|chosen| chosen == name)
    }

    pub fn run(&mut self, race: Race<'_>) {
        if self.wants(race.name) {
            race.run();
        }
    }

    /// Returns an error if a name on the command line matched no workload.
    pub fn finish(self) -> crate::Outcome {
        let unknown = self.chosen.iter().find(|name| !self.known.contains(&name.as_str()));
        unknown.map_or(Ok(()), |name| Err(format!("there is no workload {name:?}").into()))
    }
}

pub struct Race<'a> {
    pub name: &'static str,
    /// The number of work units in one timed round.
    pub units: usize,
    /// The number of items in one work unit, and their name, such as "file". Times are reported per
    /// item.
    pub per_unit: (u32, &'static str),
    pub ours: Work<'a>,
    /// The peer's alternative ways to do the work. Only the fastest in a short trial is timed in full.
    pub routes: Vec<(&'static str, Work<'a>)>,
}

impl Race<'_> {
    /// Runs the benchmark, and prints each side's median time and then their ratio.
    pub fn run(mut self) {
        let trial_units = self.units.div_ceil(20);
        let expected = (self.ours)(trial_units);
        let trials = self.routes.into_iter().map(|(route, mut work)| {
            let time = median((0..5).map(|_| timed(self.name, &mut work, trial_units, expected)));
            (time, route, work)
        });
        let (_, route, mut peer) =
            trials.min_by(|a, b| a.0.total_cmp(&b.0)).expect("every race has a peer");

        // Get the expected digest from the peer, which also warms the page cache.
        let expected = peer(self.units);
        let (start, mut rounds) = (Instant::now(), Vec::new());
        while rounds.len() < MIN_ROUNDS || start.elapsed() < MIN_TIME {
            rounds.push(
                [&mut self.ours, &mut peer]
                    .map(|work| timed(self.name, work, self.units, expected)),
            );
        }
        let (count, thing) = self.per_unit;
        let [ours, theirs] = [0, 1].map(|side| {
            median(rounds.iter().map(|round| round[side])) / (self.units as f64 * f64::from(count))
        });
        let (unit, route) = (format!("ns/{thing}"), format!("({route})"));
        println!(
            "{:<16} ours {ours:>8.1} {unit:<10} peer {theirs:>8.1} {unit:<10} {route:<27} {:>7.2}",
            self.name,
            theirs / ours
        );
    }
}

fn timed(name: &str, work: &mut Work<'_>, units: usize, expected: u64) -> f64 {
    let start = Instant::now();
    let digest = work(units);
    let nanoseconds = start.elapsed().as_secs_f64() * 1e9;
    assert_eq!(digest, expected, "{name}: the two sides gave different answers");
    nanoseconds
}

fn median(times: impl Iterator<Item = f64>) -> f64 {
    let mut times: Vec<_> = times.collect();
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}
