//! Takes up where the store left off: the same calls on the same ports and SSRCs.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Directory,
    call_entry::{CallRow, LegRow},
    history::History,
    placement::{Draft, HopLayout, LegDraft, random_ssrc},
};
use crate::{
    control::{Error, ErrorKind},
    media::{CallCheckpoint, Lane, LegCheckpoint, Port},
    store::{Contents, Gap, Ledger, Table, Write, row_name},
};

fn damaged(cause: String) -> Error {
    Error::new(ErrorKind::Storage, cause)
}

impl Directory {
    pub fn restore(
        &mut self,
        mut contents: Contents,
        gap: Gap,
        renew_ssrcs: bool,
    ) -> Result<(), Error> {
        let (ledger, renews) =
            Ledger::restore(&mut contents, gap, renew_ssrcs, self.now.unix_millis())
                .map_err(damaged)?;
        self.ledger = ledger;
        if gap.copied {
            tracing::warn!(
                "the state folder is a copy; SRTCP indexes skip ahead. Replace long-lived keys soon"
            );
        }
        self.provisioning = contents
            .take(Table::Provisioning)
            .map_err(damaged)?
            .pop()
            .map(|(_, saved)| saved)
            .unwrap_or_default();
        self.replay.restore(&mut contents).map_err(damaged)?;
        self.history = History::restore(&mut contents).map_err(damaged)?;
        self.declared = Arc::new(
            contents
                .take(Table::Declared)
                .map_err(damaged)?
                .into_iter()
                .collect(),
        );
        for (name, entry) in contents.take(Table::Keys).map_err(damaged)? {
            self.install_key(&name.into(), entry);
        }
        for (name, spec) in contents.take(Table::Bearers).map_err(damaged)? {
            self.install_bearer(&name.as_str().into(), spec)
                .map_err(|error| error.under(["bearers", &name]))?;
        }
        let mut drafts = stored_calls(&mut contents).map_err(damaged)?;
        if renews && !drafts.is_empty() {
            tracing::warn!(
                "every hop gets a new SSRC, because SRTCP indexes may have been used that the store does not know of"
            );
            drafts.iter_mut().for_each(|draft| self.renew_ssrcs(draft));
        }
        // All ports are taken back first, so that a hop which must move displaces no other.
        for draft in &mut drafts {
            draft.row.worker %= self.legs.len();
            self.reopen_ports(draft)
                .map_err(|error| error.under(["calls", &draft.name]))?;
        }
        drafts.into_iter().try_for_each(|draft| {
            let name = draft.name.clone();
            self.attempt("restart", |directory| directory.place(draft))
                .map_err(|error| error.under(["calls", &name]))
        })
    }

    pub(super) fn renew_ssrcs(&mut self, draft: &mut Draft) {
        draft
            .row
            .mbms
            .iter_mut()
            .for_each(|local| local.ssrc = random_ssrc());
        for leg in &mut draft.legs {
            let Some(row) = &mut leg.earlier else {
                continue;
            };
            row.placements
                .iter_mut()
                .for_each(|placement| placement.ssrc = random_ssrc());
            self.journal.writes.push(Write::new(
                Table::Legs,
                row_name::of_leg(&draft.name, &leg.name),
                Some(&*row),
            ));
        }
    }

    pub(super) fn reopen_ports(&mut self, draft: &Draft) -> Result<(), Error> {
        if let Some((class, local)) = self.broadcast_class(&draft.row)?.zip(draft.row.mbms) {
            self.ports.reopen(Port(local.port), class);
        }
        let settings = self.settings.clone();
        for row in draft.legs.iter().filter_map(|leg| leg.earlier.as_ref()) {
            for ((_, hop), placement) in row.spec.hops().zip(&row.placements) {
                let layout = HopLayout::new(hop, Some((hop, placement)), &settings.network);
                if settings
                    .network
                    .interface(hop.interface.as_deref())
                    .is_none()
                {
                    tracing::error!(call = ?draft.name, interface = ?hop.interface, "network.interfaces lacks a stored hop's interface; it is served on network.bind, and needs new signalling");
                }
                for lane in Lane::ALL {
                    if let Some(port) = placement.port(lane) {
                        self.ports
                            .reopen(port, layout.class(draft.row.worker, lane)?);
                    }
                }
            }
        }
        Ok(())
    }
}

pub(super) fn stored_calls(contents: &mut Contents) -> Result<Vec<Draft>, String> {
    let mut call_checkpoints: BTreeMap<_, CallCheckpoint> =
        contents.take(Table::CallCheckpoints)?.into_iter().collect();
    let mut leg_checkpoints: BTreeMap<_, LegCheckpoint> =
        contents.take(Table::LegCheckpoints)?.into_iter().collect();
    let mut drafts = BTreeMap::new();
    for (name, row) in contents.take::<CallRow>(Table::Calls)? {
        let resume = Some(call_checkpoints.remove(&name).unwrap_or_default());
        let name = row_name::call(&name);
        drafts.insert(
            name.clone(),
            Draft {
                resume,
                ..Draft::of(name.into(), row, false)
            },
        );
    }
    for (name, row) in contents.take::<LegRow>(Table::Legs)? {
        let owner = drafts
            .get_mut(&row_name::call(&name))
            .zip(row_name::leg(&name));
        let (draft, leg) = owner.ok_or_else(|| format!("the leg {name:?} has no call"))?;
        draft.legs.push(LegDraft {
            resume: leg_checkpoints.remove(&name),
            ..LegDraft::unchanged(leg.into(), row)
        });
    }
    for draft in drafts.values_mut() {
        draft.has_floor_control = draft
            .row
            .spec
            .has_floor_control(draft.legs.iter().map(|leg| &leg.spec));
    }
    Ok(drafts.into_values().collect())
}
