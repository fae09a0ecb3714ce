//! The totals that close a report.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Record, Status};
use crate::keys::Purpose;

/// How many missing keys are listed.
const MAX_MISSING_KEYS: usize = 32;
/// A key's ID is the first four octets of an MKI.
const KEY_ID_DIGITS: usize = 8;

#[derive(Default, Serialize)]
pub(super) struct Summary {
    pub packets: u64,
    pub statuses: BTreeMap<Status, u64>,
    pub faulty_messages: u64,
    pub diagnoses: BTreeMap<&'static str, Finding>,
    /// By key ID.
    pub missing_keys: BTreeMap<String, MissingKey>,
}

#[derive(Serialize)]
pub(super) struct Finding {
    pub packets: u64,
    pub first_packet: u64,
    /// As given for the first packet.
    pub text: String,
}

#[derive(Serialize)]
pub(super) struct MissingKey {
    pub packets: u64,
    pub purpose: Purpose,
}

impl Summary {
    pub(super) fn count(&mut self, record: &Record) {
        self.packets += 1;
        *self.statuses.entry(record.status).or_default() += 1;
        self.faulty_messages += u64::from(record.has_faulty_message());
        for diagnosis in &record.diagnoses {
            let first = || Finding {
                packets: 0,
                first_packet: record.packet,
                text: diagnosis.text.clone(),
            };
            self.diagnoses
                .entry(diagnosis.code)
                .or_insert_with(first)
                .packets += 1;
        }
        if record.status == Status::NoKey
            && let Some(protection) = &record.protection
            && let Some(purpose) = protection.purpose
            && let Some(id) = protection
                .mki
                .as_ref()
                .and_then(|mki| mki.get(..KEY_ID_DIGITS))
            && (self.missing_keys.len() < MAX_MISSING_KEYS || self.missing_keys.contains_key(id))
        {
            let first = MissingKey {
                packets: 0,
                purpose,
            };
            self.missing_keys.entry(id.into()).or_insert(first).packets += 1;
        }
    }
}
