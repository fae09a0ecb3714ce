//! Keys, bearers and calls that the configuration file declares.
//!
//! Each is applied when its table in the file changes, so that what the API has done to it since,
//! such as a revocation, survives a restart.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::Serialize;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::State;
use crate::{
    control::{Error, ErrorKind, spec::Declared},
    store::{Contents, Table, Write},
};

/// The digest of each declaration, by [`Kind::row`].
type Digests = BTreeMap<String, String>;

/// What the configuration file declared when it was last applied.
#[derive(Default)]
pub(super) struct Declarations(Digests);

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Key,
    Bearer,
    Call,
}

impl Kind {
    fn table(self) -> &'static str {
        match self {
            Self::Key => "keys",
            Self::Bearer => "bearers",
            Self::Call => "calls",
        }
    }

    fn row(self, name: &str) -> String {
        format!("{}/{name}", self.table())
    }
}

impl Declarations {
    pub(super) fn restore(contents: &mut Contents) -> Result<Self, String> {
        Ok(Self(contents.take(Table::Declared)?.into_iter().collect()))
    }

    pub(super) fn contains(&self, kind: Kind, name: &str) -> bool {
        self.0.contains_key(&kind.row(name))
    }

    pub(super) fn refuse_deletion(&self, kind: Kind, name: &str) -> Result<(), Error> {
        if self.contains(kind, name) {
            return Err(Error::new(
                ErrorKind::Conflict,
                "the configuration file declares this; remove it there and reload",
            ));
        }
        Ok(())
    }
}

pub(super) fn apply(state: &mut State, declared: Declared) -> Result<(), Error> {
    let Declared {
        keys,
        bearers,
        mut calls,
        is_missing,
    } = declared;
    if is_missing {
        let count = state.declarations.0.len();
        if count > 0 {
            tracing::warn!(
                count,
                "the configuration file is empty or was not given; the keys, bearers and calls that it declared before are kept"
            );
        }
        return Ok(());
    }
    // The digests of the first release were made from legs with these flags so.
    let legs = calls.values_mut().flat_map(|call| call.legs.values_mut());
    for leg in legs.filter(|leg| !leg.has_sdp()) {
        leg.omit_false_flags();
        leg.queueing.get_or_insert(false);
    }
    let now: Digests = digests(Kind::Key, &keys)
        .chain(digests(Kind::Bearer, &bearers))
        .chain(digests(Kind::Call, &calls))
        .collect();
    let earlier = state.declarations.clone();
    let before = &earlier.0;
    if now == *before {
        return Ok(());
    }
    state.declarations = Arc::new(Declarations(now.clone()));
    // A node that is new to a cluster must not undo what the API has done there.
    let is_settled = |kind: Kind, name: &&String| {
        let exists = match kind {
            Kind::Key => state.keys.contains(name),
            _ => state.bearers.get(name).is_some(),
        };
        state.ownership.is_shared() && exists && !before.contains_key(&kind.row(name))
    };
    let keys_and_bearers = keys.keys().map(|name| (Kind::Key, name));
    let settled: BTreeSet<_> = keys_and_bearers
        .chain(bearers.keys().map(|name| (Kind::Bearer, name)))
        .filter(|(kind, name)| is_settled(*kind, name))
        .map(|(kind, name)| kind.row(name))
        .collect();
    let differs = |kind: Kind, name: &str| {
        let row = kind.row(name);
        before.get(&row) != now.get(&row) && !settled.contains(&row)
    };
    let dropped = |kind: Kind| {
        let rows = before.keys().filter(|row| !now.contains_key(*row));
        rows.filter_map(move |row| row.strip_prefix(kind.table())?.strip_prefix('/'))
    };

    for name in dropped(Kind::Call) {
        if state.calls.contains(name) {
            state.delete_call(name)?;
        }
    }
    let mut keys: Vec<_> = keys.into_iter().collect();
    keys.sort_by_key(|(_, spec)| spec.regroup.is_some());
    for (name, spec) in keys {
        if differs(Kind::Key, &name)
            || spec
                .regroup
                .as_ref()
                .is_some_and(|regroup| differs(Kind::Key, &regroup.gmk))
        {
            state
                .put_key(&name, spec)
                .map_err(|error| error.under(["keys", &name]))?;
        }
    }
    for (name, spec) in bearers
        .into_iter()
        .filter(|(name, _)| differs(Kind::Bearer, name))
    {
        state
            .put_bearer(&name, spec)
            .map_err(|error| error.under(["bearers", &name]))?;
    }
    for (name, spec) in calls
        .into_iter()
        .filter(|(name, _)| differs(Kind::Call, name))
    {
        match state.put_call(&name, spec) {
            Err(error) if error.kind == ErrorKind::Contended => {
                tracing::info!(call = name, "declared here, but left to another node")
            }
            other => _ = other.map_err(|error| error.under(["calls", &name]))?,
        }
    }
    let still_used = |name: &str, result: Result<(), Error>| {
        if let Err(error) = result {
            tracing::warn!(name, %error, "no longer in the configuration file, but kept");
        }
    };
    dropped(Kind::Bearer).for_each(|name| {
        still_used(
            name,
            state.attempt("configuration", |state| state.delete_bearer(name)),
        )
    });
    dropped(Kind::Key).for_each(|name| {
        still_used(
            name,
            state.attempt("configuration", |state| state.delete_key(name)),
        )
    });

    let rows = before
        .keys()
        .chain(now.keys())
        .filter(|row| before.get(*row) != now.get(*row));
    state
        .transaction
        .rows
        .extend(rows.map(|row| Write::new(Table::Declared, row, now.get(row))));
    Ok(())
}

fn digests<T: Serialize>(
    kind: Kind,
    specs: &BTreeMap<String, T>,
) -> impl Iterator<Item = (String, String)> {
    specs.iter().map(move |(name, spec)| {
        let json = Zeroizing::new(serde_json::to_vec(spec).unwrap_or_default());
        (kind.row(name), hex::encode(Sha256::digest(&*json)))
    })
}
