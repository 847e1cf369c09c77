//! When a file had its blocks, and whether the journal is complete from then on.

use alloc::collections::BTreeSet;

use super::life::Life;
use crate::deleted::lead::{Evidence, LONG_AGO, Lead, NOW, Period};
use crate::journal::{History, Moment};
use crate::source::Source;

/// `logging_mounts` has the start of each mount that has logged file data.
pub(super) fn date<J: Source>(
    lead: &mut Lead,
    life: Option<&Life>,
    history: Option<&History<'_, J>>,
    logging_mounts: &BTreeSet<Moment>,
) {
    let logged = life.and_then(|life| life.best.as_ref());
    let last_seen = logged.map_or(LONG_AGO, |logged| logged.moment);
    lead.period = match (lead.evidence, lead.deleted_at, history) {
        (Evidence::Orphan, ..) => Period { held: NOW, latest: NOW, released: NOW },
        // The file may have been written or deleted without the journal, so the clock counts too.
        (_, Some(time), Some(history)) => {
            let deleted = life.and_then(|life| life.deleted);
            let latest = history.moment_at(time.into()).max(last_seen);
            let latest = latest.min(deleted.unwrap_or(NOW).saturating_sub(1));
            // Only an inode that has kept its size has a map that is sure to be the last.
            let held = if lead.size.is_some() { last_seen } else { LONG_AGO };
            Period { held, latest, released: deleted.unwrap_or(latest + 1) }
        }
        _ => {
            let released = life.and_then(|life| life.released).unwrap_or(NOW);
            Period { latest: last_seen, released, ..lead.period }
        }
    };
    if let (Evidence::Journal, Some(history), Some(logged)) = (lead.evidence, history, logged) {
        let mount = history.mount_start(logged.written);
        let may_lack_data = logged.filled.max(mount) < history.complete_since
            || Some(lead.period.released) <= history.unwritten_until
                && !lead.map.written().all(|blocks| lead.superseded.covers(&blocks));
        lead.has_gap =
            last_seen < history.complete_since || may_lack_data && logging_mounts.contains(&mount);
    }
}
