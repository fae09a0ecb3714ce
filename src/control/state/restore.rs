//! Takes up where the store left off: the same calls on the same ports and SSRCs.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    State,
    call_entry::{CallRecord, LegRecord},
    history::History,
    placement::{CallEdit, HopLayout, LegEdit, random_ssrc},
};
use crate::{
    control::{Error, ErrorKind},
    media::{CallCheckpoint, Channel, LegCheckpoint, Port},
    store::{Contents, Downtime, Ledger, Table, Write, row_name},
};

fn damaged(cause: String) -> Error {
    Error::new(ErrorKind::Storage, cause)
}

impl State {
    pub fn restore(
        &mut self,
        mut contents: Contents,
        gap: Downtime,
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
        let mut edits = stored_calls(&mut contents).map_err(damaged)?;
        if renews && !edits.is_empty() {
            tracing::warn!(
                "every hop gets a new SSRC, because SRTCP indexes may have been used that the store does not know of"
            );
            edits.iter_mut().for_each(|edit| self.renew_ssrcs(edit));
        }
        // All ports are taken back first, so that a hop which must move displaces no other.
        for edit in &mut edits {
            edit.row.worker %= self.legs.len();
            self.reopen_ports(edit)
                .map_err(|error| error.under(["calls", &edit.name]))?;
        }
        edits.into_iter().try_for_each(|edit| {
            let name = edit.name.clone();
            self.attempt("restart", |state| state.place(edit))
                .map_err(|error| error.under(["calls", &name]))
        })
    }

    pub(super) fn renew_ssrcs(&mut self, edit: &mut CallEdit) {
        edit.row
            .mbms
            .iter_mut()
            .for_each(|local| local.ssrc = random_ssrc());
        for leg in &mut edit.legs {
            let Some(row) = &mut leg.earlier else {
                continue;
            };
            row.placements
                .iter_mut()
                .for_each(|placement| placement.ssrc = random_ssrc());
            self.journal.writes.push(Write::new(
                Table::Legs,
                row_name::of_leg(&edit.name, &leg.name),
                Some(&*row),
            ));
        }
    }

    pub(super) fn reopen_ports(&mut self, edit: &CallEdit) -> Result<(), Error> {
        if let Some((class, local)) = self.broadcast_class(&edit.row)?.zip(edit.row.mbms) {
            self.ports.reopen(Port(local.port), class);
        }
        let settings = self.settings.clone();
        for row in edit.legs.iter().filter_map(|leg| leg.earlier.as_ref()) {
            for ((_, hop), placement) in row.spec.hops().zip(&row.placements) {
                let layout = HopLayout::new(hop, Some((hop, placement)), &settings.network);
                if settings
                    .network
                    .interface(hop.interface.as_deref())
                    .is_none()
                {
                    tracing::error!(call = ?edit.name, interface = ?hop.interface, "network.interfaces lacks a stored hop's interface; it is served on network.bind, and needs new signalling");
                }
                for channel in Channel::ALL {
                    if let Some(port) = placement.port(channel) {
                        self.ports
                            .reopen(port, layout.class(edit.row.worker, channel)?);
                    }
                }
            }
        }
        Ok(())
    }
}

pub(super) fn stored_calls(contents: &mut Contents) -> Result<Vec<CallEdit>, String> {
    let mut call_checkpoints: BTreeMap<_, CallCheckpoint> =
        contents.take(Table::CallCheckpoints)?.into_iter().collect();
    let mut leg_checkpoints: BTreeMap<_, LegCheckpoint> =
        contents.take(Table::LegCheckpoints)?.into_iter().collect();
    let mut edits = BTreeMap::new();
    for (name, row) in contents.take::<CallRecord>(Table::Calls)? {
        let resume = Some(call_checkpoints.remove(&name).unwrap_or_default());
        let name = row_name::call(&name);
        edits.insert(
            name.clone(),
            CallEdit {
                resume,
                ..CallEdit::of(name.into(), row, false)
            },
        );
    }
    for (name, row) in contents.take::<LegRecord>(Table::Legs)? {
        let owner = edits
            .get_mut(&row_name::call(&name))
            .zip(row_name::leg(&name));
        let (edit, leg) = owner.ok_or_else(|| format!("the leg {name:?} has no call"))?;
        edit.legs.push(LegEdit {
            resume: leg_checkpoints.remove(&name),
            ..LegEdit::unchanged(leg.into(), row)
        });
    }
    for edit in edits.values_mut() {
        edit.has_floor_control = edit
            .row
            .spec
            .has_floor_control(edit.legs.iter().map(|leg| &leg.spec));
    }
    Ok(edits.into_values().collect())
}
