//! Times two sides in turn on the same work, and compares their answers.

use std::time::{Duration, Instant};

/// Rounds go on until both of these are reached.
const MIN_ROUNDS: usize = 11;
const MIN_TIME: Duration = Duration::from_secs(8);

/// Does the first `n` units of a workload, and returns a digest of the answers.
pub type Work<'a> = Box<dyn FnMut(usize) -> u64 + 'a>;

/// Folds an answer into a digest, so that order counts. `libext2fs.c` does the same.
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

    /// Whether a workload is to run. Ask before an expensive set-up.
    pub fn wants(&mut self, name: &'static str) -> bool {
        self.known.push(name);
        self.chosen.is_empty() || self.chosen.iter().any(|chosen| chosen == name)
    }

    pub fn run(&mut self, race: Race<'_>) {
        if self.wants(race.name) {
            race.run();
        }
    }

    /// Fails if a name on the command line was no workload's.
    pub fn finish(self) -> crate::Outcome {
        let unknown = self.chosen.iter().find(|name| !self.known.contains(&name.as_str()));
        unknown.map_or(Ok(()), |name| Err(format!("there is no workload {name:?}").into()))
    }
}

pub struct Race<'a> {
    pub name: &'static str,
    /// How many units a round has.
    pub units: usize,
    /// How many things a unit has, and what they are called. Times are given for one of them.
    pub per_unit: (u32, &'static str),
    pub ours: Work<'a>,
    /// The peer's ways to do the work. The fastest in a short trial runs the race.
    pub routes: Vec<(&'static str, Work<'a>)>,
}

impl Race<'_> {
    /// Prints the median time of each side, and last their ratio.
    pub fn run(mut self) {
        let trial_units = self.units.div_ceil(20);
        let expected = (self.ours)(trial_units);
        let trials = self.routes.into_iter().map(|(route, mut work)| {
            let time = median((0..5).map(|_| timed(self.name, &mut work, trial_units, expected)));
            (time, route, work)
        });
        let (_, route, mut peer) =
            trials.min_by(|a, b| a.0.total_cmp(&b.0)).expect("every race has a peer");

        // This also warms the page cache.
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
