//! Which calls a successor is to resume first.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::media::{CallReport, Name};

/// A successor reads the rest faster by the shard than by name.
const MAX_LISTED: usize = 1_000;

/// The calls that have lately had packets.
#[derive(Default)]
pub(crate) struct BusyCalls {
    heard: BTreeMap<Name, Instant>,
    /// Those whose floor or streams have moved. The others may have had only RTCP reports.
    talking: BTreeMap<Name, Instant>,
    listed: Vec<Name>,
}

impl BusyCalls {
    pub(crate) fn record(&mut self, report: &CallReport, now: Instant) {
        if !report.active {
            return;
        }
        self.heard.insert(report.name.clone(), now);
        if report.call.is_some() || !report.legs.is_empty() {
            self.talking.insert(report.name.clone(), now);
        }
    }

    /// The calls that have had packets within `memory`, talkers first, if that list has changed.
    pub(crate) fn take_list(&mut self, now: Instant, memory: Duration) -> Option<&[Name]> {
        for calls in [&mut self.heard, &mut self.talking] {
            calls.retain(|_, at| now < *at + memory);
        }
        let others = self.heard.keys();
        let others = others.filter(|call| !self.talking.contains_key(*call));
        let list = self.talking.keys().chain(others).take(MAX_LISTED);
        if list.clone().eq(&self.listed) {
            return None;
        }
        self.listed = list.cloned().collect();
        Some(&self.listed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn talkers_come_first_and_quiet_calls_drop_out() {
        let (start, mut busy) = (Instant::now(), BusyCalls::default());
        let at = |seconds| start + Duration::from_secs(seconds);
        for (name, active, talks, seconds) in [
            ("a", true, false, 1),
            ("b", true, true, 0),
            ("c", false, true, 1),
        ] {
            let report = CallReport {
                name: name.into(),
                active,
                call: talks.then(Default::default),
                legs: Vec::new(),
            };
            busy.record(&report, at(seconds));
        }
        let lists = [1, 2, 3, 4].map(|seconds| {
            let list = busy.take_list(at(seconds), Duration::from_secs(3));
            list.map(|list| list.concat())
        });
        let expected = [Some("ba"), None, Some("a"), Some("")];
        assert_eq!(lists.each_ref().map(Option::as_deref), expected);
    }
}
