//! Lists, a page at a time.

use std::{collections::BTreeMap, ops::Bound};

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    control::{Error, spec::within},
    media::Name,
};

const DEFAULT_ITEMS: usize = 100;
const MAX_ITEMS: usize = 1000;
/// A page of large calls ends early, after about this many legs.
const MAX_WEIGHT: usize = 10_000;

#[derive(Clone, Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// From 1 to 1000. Default 100.
    pub limit: Option<usize>,
    /// The `next` of the page before.
    pub after: Option<String>,
}

/// In name order.
#[derive(Debug, Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Null on the last page.
    pub next: Option<String>,
}

impl PageQuery {
    pub fn size(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_ITEMS)
    }

    pub(crate) fn of<V, T>(
        &self,
        map: &BTreeMap<Name, V>,
        weigh: impl Fn(&V) -> usize,
        view: impl Fn(&Name, &V) -> T,
    ) -> Result<Page<T>, Error> {
        let limit = self.size();
        within("limit", limit, 1..=MAX_ITEMS)?;
        let start = self
            .after
            .as_deref()
            .map_or(Bound::Unbounded, Bound::Excluded);
        let (mut items, mut weight, mut last) = (Vec::new(), 0, None);
        for (name, value) in map.range::<str, _>((start, Bound::Unbounded)) {
            if items.len() == limit || weight >= MAX_WEIGHT {
                return Ok(Page {
                    items,
                    next: last.map(str::to_owned),
                });
            }
            items.push(view(name, value));
            weight += weigh(value);
            last = Some(&**name);
        }
        Ok(Page { items, next: None })
    }
}
