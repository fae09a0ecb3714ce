//! The cryptographic contexts that workers protect and check packets with (RFC 3711 3.2).

use std::sync::Arc;

use super::{hop_keys::HopKey, random_ssrc, resolved::ResolvedCall};
use crate::{
    control::keys::{entry::KeyVersion, replay::ReplayTables},
    keys::{CsId, CsbId, Fingerprint, Mki, MkiForm, Purpose, Service, UnixMillis},
    media::{SrtcpKey, SrtcpReceiver, SrtcpSender},
    srtp::{SendIndex, Ssrc, SsrcUse, StreamLease},
    store::{Ledger, ledger::Usage},
};

/// Makes contexts from what belongs to each key: its outgoing index and its replay state.
pub(crate) struct CryptoContexts<'a> {
    pub ledger: &'a mut Ledger,
    pub replay: &'a mut ReplayTables,
    pub now: UnixMillis,
}

/// The SSRCs of a hop's control messages.
#[derive(Clone, Copy)]
pub(crate) struct HopSsrcs {
    pub send: Ssrc,
    pub usage: SsrcUse,
    /// What the far end is asked to send with.
    pub receive: Ssrc,
}

impl CryptoContexts<'_> {
    /// The counter that all who send under a key draw from, for the SSRCs of streams.
    pub(crate) fn send_index(&mut self, key: Fingerprint) -> Arc<SendIndex> {
        self.ledger.index(key, Usage::Streams, self.now)
    }

    /// An SSRC that nobody is known to have sent with under any of `keys`.
    pub(super) fn unused_ssrc(&mut self, service: Service, keys: &[HopKey]) -> u32 {
        let tables: Vec<_> = keys
            .iter()
            .map(|key| self.replay.table(&key.version, service))
            .collect();
        loop {
            let ssrc = random_ssrc();
            if !tables.iter().any(|table| table.knows(Ssrc(ssrc))) {
                return ssrc;
            }
        }
    }

    /// One key of a hop, for both directions.
    pub(super) fn srtcp_key(
        &mut self,
        call: &ResolvedCall,
        key: &HopKey,
        user: Option<&str>,
        far_end_initiates: bool,
        ssrcs: HopSsrcs,
    ) -> SrtcpKey {
        let version = &key.version;
        let service = call.spec.service;
        let secret = version.key();
        let form = if secret.purpose == Purpose::Gmk {
            call.spec.media.group_mki()
        } else {
            MkiForm::Short
        };
        let csb = secret.csb_id(user).unwrap_or(secret.id.into());
        let inbound = secret.cs_id(service, far_end_initiates);
        let outbound = secret.cs_id(service, !far_end_initiates);
        let sender = self.srtcp_sender(version, service, outbound, csb, form);
        if ssrcs.usage == SsrcUse::Shared {
            self.ledger.note_dictated_ssrc(version.fingerprint);
        }
        let receiver = SrtcpReceiver {
            form,
            cs: inbound,
            csb,
            session: if inbound == outbound {
                sender.session.clone()
            } else {
                version.rtcp_session(service, inbound, csb)
            },
            streams: StreamLease::new(self.replay.table(version, service), ssrcs.send, ssrcs.usage)
                .asking_for(ssrcs.receive),
            own_packets: None,
        };
        SrtcpKey {
            sender,
            receiver,
            phase: key.phase,
        }
    }

    pub(crate) fn srtcp_sender(
        &mut self,
        version: &KeyVersion,
        service: Service,
        cs: CsId,
        csb: CsbId,
        form: MkiForm,
    ) -> SrtcpSender {
        let usage = match version.key().purpose {
            Purpose::Spk => Usage::ServerSrtcp,
            _ => Usage::Srtcp,
        };
        SrtcpSender {
            live: version.live.clone(),
            session: version.rtcp_session(service, cs, csb),
            mki: Mki::new(form, version.key().id, csb),
            index: self.ledger.index(version.fingerprint, usage, self.now),
        }
    }
}
