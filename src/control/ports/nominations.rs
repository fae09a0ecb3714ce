//! The addresses that ICE has nominated, as the workers last reported them.
//!
//! Placement knows a hop by its signalled addresses. This keeps a new hop from being put beside one that
//! has since moved to the new hop's far end.

use foldhash::HashMap;

use crate::{
    control::use_counts::UseCounts,
    media::{Channel, LegCheckpoint, Name, Port, Selector},
};

/// A port, and all media that comes to it from one source.
type Source = (Port, Selector);

/// It follows the workers, and so is not rolled back with a change.
#[derive(Default)]
pub(crate) struct Nominations {
    by_leg: HashMap<(Name, Name), Box<[Source]>>,
    taken: UseCounts<Source>,
}

impl Nominations {
    /// Replaces what is known of a leg. Without a checkpoint, the leg has gone.
    pub(crate) fn set(&mut self, call: &Name, leg: &Name, checkpoint: Option<&LegCheckpoint>) {
        let nominations = checkpoint.into_iter().flat_map(LegCheckpoint::nominations);
        let source = |address| Selector::new(Channel::Media, Some(address), None, None);
        let sources: Box<[_]> = nominations.map(|(port, it)| (port, source(it))).collect();
        if sources.is_empty() && self.by_leg.is_empty() {
            return;
        }
        let key = (call.clone(), leg.clone());
        for earlier in self.by_leg.remove(&key).unwrap_or_default() {
            self.taken.count(earlier, false);
        }
        for &source in &sources {
            self.taken.count(source, true);
        }
        if !sources.is_empty() {
            self.by_leg.insert(key, sources);
        }
    }

    /// Whether a hop on the port has nominated the source of `selector`.
    pub(super) fn has(&self, port: Port, selector: Selector) -> bool {
        self.taken.contains(&(port, selector.media_from_source()))
    }
}
