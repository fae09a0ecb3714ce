//! Prepares stored calls to be placed again, on the same ports and SSRCs.

use std::collections::BTreeMap;

use super::{Planner, broadcast_class, hop_layout::HopLayout, random_ssrc};
use crate::{
    control::{
        Error,
        calls::{
            edit::{CallEdit, LegEdit},
            record::{CallRecord, LegRecord, Placement},
        },
        ports::PortAllocator,
        transaction::Transaction,
    },
    media::{CallCheckpoint, Channel, LegCheckpoint, Port},
    store::{Contents, Table, Write, row_name},
};

/// Reads calls, legs and their checkpoints.
pub(crate) fn stored_calls(contents: &mut Contents) -> Result<Vec<CallEdit>, String> {
    let mut call_checkpoints: BTreeMap<_, CallCheckpoint> =
        contents.take(Table::CallCheckpoints)?.into_iter().collect();
    let mut leg_checkpoints: BTreeMap<_, LegCheckpoint> =
        contents.take(Table::LegCheckpoints)?.into_iter().collect();
    let mut edits = BTreeMap::new();
    for (name, record) in contents.take::<CallRecord>(Table::Calls)? {
        let resume = Some(call_checkpoints.remove(&name).unwrap_or_default());
        let name = row_name::call(&name);
        edits.insert(
            name.clone(),
            CallEdit {
                resume,
                ..CallEdit::of(name.into(), record, false)
            },
        );
    }
    for (name, record) in contents.take::<LegRecord>(Table::Legs)? {
        let owner = edits
            .get_mut(&row_name::call(&name))
            .zip(row_name::leg(&name));
        let (edit, leg) = owner.ok_or_else(|| format!("the leg {name:?} has no call"))?;
        edit.legs.push(LegEdit {
            resume: leg_checkpoints.remove(&name),
            ..LegEdit::unchanged(leg.into(), record)
        });
    }
    for edit in edits.values_mut() {
        edit.has_floor_control = edit
            .record
            .spec
            .has_floor_control(edit.legs.iter().map(|leg| &leg.spec));
    }
    Ok(edits.into_values().collect())
}

/// Gives a stored call new SSRCs, for when indexes may have been used that the store lacks.
pub(crate) fn renew_ssrcs(edit: &mut CallEdit, transaction: &mut Transaction) {
    edit.record
        .mbms
        .iter_mut()
        .for_each(|local| local.ssrc = random_ssrc());
    for leg in &mut edit.legs {
        let Some(record) = &mut leg.earlier else {
            continue;
        };
        record
            .placements
            .iter_mut()
            .for_each(|placement| placement.ssrc = random_ssrc());
        transaction.rows.push(Write::new(
            Table::Legs,
            row_name::of_leg(&edit.name, &leg.name),
            Some(&*record),
        ));
    }
}

/// Takes a stored call's ports back, and gives it a worker that this node has.
pub(crate) fn reopen_ports(planner: &mut Planner, edit: &mut CallEdit) -> Result<(), Error> {
    edit.record.worker %= planner.calls.worker_count();
    let network = planner.network;
    if let Some((class, local)) =
        broadcast_class(network, planner.bearers, &edit.record)?.zip(edit.record.mbms)
    {
        planner.ports.reopen(Port(local.port), class);
    }
    for record in edit.legs.iter().filter_map(|leg| leg.earlier.as_ref()) {
        for ((_, hop), placement) in record.spec.hops().zip(&record.placements) {
            let layout = HopLayout::new(hop, Some((hop, placement)), network);
            if network.interface(hop.interface.as_deref()).is_none() {
                tracing::error!(call = ?edit.name, interface = ?hop.interface, "network.interfaces lacks a stored hop's interface; it is served on network.bind, and needs new signalling");
            }
            reopen_stream(planner.ports, edit.record.worker, &layout, placement)?;
            if let Some(video) = placement.video_stream() {
                let stream = hop.video_stream();
                let layout = HopLayout::of_video(&stream, Some((&stream, &video)), network);
                reopen_stream(planner.ports, edit.record.worker, &layout, &video)?;
            }
        }
    }
    Ok(())
}

fn reopen_stream(
    ports: &mut PortAllocator,
    worker: usize,
    layout: &HopLayout,
    placement: &Placement,
) -> Result<(), Error> {
    for channel in Channel::ALL {
        if let Some(port) = placement.port(channel) {
            ports.reopen(port, layout.class(worker, channel)?);
        }
    }
    Ok(())
}
