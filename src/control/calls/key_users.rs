//! Finds the calls and legs that refer to a key, without a look at the others.

use std::collections::BTreeSet;

use crate::media::Name;

/// Every reference to a key, ordered by key, call and leg.
#[derive(Default)]
pub(super) struct KeyUsers(BTreeSet<Reference>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Reference {
    key: Name,
    call: Name,
    /// `None` for the call's own settings, which so come before its legs.
    leg: Option<Name>,
}

impl KeyUsers {
    /// Records that a leg, or the settings of a call, refer to `key` or no longer do.
    pub(super) fn set(&mut self, key: Name, call: &Name, leg: Option<&Name>, refers: bool) {
        let reference = Reference {
            key,
            call: call.clone(),
            leg: leg.cloned(),
        };
        if refers {
            self.0.insert(reference);
        } else {
            self.0.remove(&reference);
        }
    }

    /// Each call that refers to `key`, with the leg that does so, or `None` for its settings.
    pub(super) fn of(&self, key: &str) -> impl Iterator<Item = (&Name, Option<&Name>)> {
        self.references(key).map(|it| (&it.call, it.leg.as_ref()))
    }

    fn references(&self, key: &str) -> impl Iterator<Item = &Reference> {
        let first = Reference {
            key: key.into(),
            call: Name::default(),
            leg: None,
        };
        let from_first = self.0.range(first..);
        from_first.take_while(move |it| *it.key == *key)
    }
}
