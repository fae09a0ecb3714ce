//! The cryptography at the far end of a hop. It keeps no replay state.

use serde_json::{Value, json};

use crate::{
    floor::{
        frame::{self, App, Compound, Encoded},
        mcpt::{self, Field, Message, MessageType},
    },
    keys::{CsId, CsbId, Key, KeyId, Mki, MkiForm, Purpose, Secret, Service},
    srtp::{
        Error, PacketBuffer, PacketIndex, SessionKey, SrtcpIndex, Ssrc, rtcp,
        rtp::{self, Layout},
    },
};

/// An RTCP receiver report with no blocks. Sealing puts the sender's SSRC in.
pub const EMPTY_REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 0];
/// A dynamic payload type, as AMR-WB has.
const PAYLOAD_TYPE: u8 = 96;
/// 20 ms at 16 kHz.
const SAMPLES_PER_PACKET: u32 = 320;

#[derive(Clone, Debug)]
pub struct NamedKey {
    pub name: String,
    pub key: Key,
}

impl NamedKey {
    pub fn generate(name: impl Into<String>, purpose: Purpose) -> Self {
        let id = KeyId((purpose as u32) << 28 | rand::random::<u32>() >> 4);
        Self {
            name: name.into(),
            key: Key {
                id,
                purpose,
                tgk: Secret::new(rand::random()),
                rand: Secret::new(rand::random()),
                cs_id: None,
            },
        }
    }

    pub fn path(&self) -> String {
        format!("/v1/keys/{}", self.name)
    }

    /// The body that puts it.
    pub fn document(&self) -> Value {
        json!({"id": self.key.id.to_string(), "key": hex::encode(self.key.tgk.expose()), "rand": hex::encode(self.key.rand.expose())})
    }
}

/// Sends and reads SRTCP under one key.
#[derive(Clone, Debug)]
pub struct ControlEnd {
    session: SessionKey,
    pub mki: Mki,
    pub ssrc: Ssrc,
    pub next_index: u32,
}

impl ControlEnd {
    /// Under a key that has one master key for both directions.
    pub fn new(key: &Key) -> Self {
        Self::deriving(
            key,
            key.cs_id(Service::Mcptt, true),
            key.id.into(),
            MkiForm::Short,
        )
    }

    pub fn deriving(key: &Key, cs: CsId, csb: CsbId, form: MkiForm) -> Self {
        Self {
            session: SessionKey::for_rtcp(&key.master_key(cs, csb)),
            mki: Mki::new(form, key.id, csb),
            ssrc: Ssrc(rand::random()),
            next_index: 0,
        }
    }

    /// Protects an RTCP datagram, with our SSRC in its first header.
    pub fn seal(&mut self, rtcp: &[u8]) -> Result<PacketBuffer, Error> {
        let mut buffer = PacketBuffer::try_from(rtcp).map_err(|_| Error::NoRoom)?;
        buffer
            .get_mut(4..8)
            .ok_or(Error::Malformed)?
            .copy_from_slice(&self.ssrc.0.to_be_bytes());
        rtcp::protect(
            &self.session,
            self.mki,
            SrtcpIndex::new(self.next_index).ok_or(Error::NoRoom)?,
            &mut buffer,
        )?;
        self.next_index += 1;
        Ok(buffer)
    }

    pub fn trailer(&self, packet: &[u8]) -> Result<rtcp::Sealed, Error> {
        rtcp::Sealed::parse(
            packet,
            if self.mki.talker.is_some() {
                MkiForm::Long
            } else {
                MkiForm::Short
            },
        )
    }

    pub fn open(&self, packet: &[u8]) -> Result<PacketBuffer, Error> {
        let sealed = Some(self.trailer(packet)?)
            .filter(|sealed| sealed.mki == self.mki)
            .ok_or(Error::AuthFailed)?;
        let mut buffer = PacketBuffer::try_from(packet).map_err(|_| Error::NoRoom)?;
        let len = sealed.open(&self.session, &mut buffer)?.len();
        buffer.truncate(len);
        Ok(buffer)
    }
}

/// One talker's SRTP stream.
#[derive(Clone, Debug)]
pub struct Voice {
    session: SessionKey,
    pub layout: Layout,
    pub mki: Mki,
    pub ssrc: Ssrc,
    pub next: PacketIndex,
}

impl Voice {
    pub fn in_group(gmk: &Key, user: &str) -> Self {
        Self::deriving(
            gmk,
            gmk.cs_id(Service::Mcptt, true),
            gmk.guk_id(user),
            Layout::GROUP,
        )
    }

    pub fn in_private(pck: &Key, initiator: bool) -> Self {
        Self::deriving(
            pck,
            pck.cs_id(Service::Mcptt, initiator),
            pck.id.into(),
            Layout::PRIVATE,
        )
    }

    pub fn deriving(key: &Key, cs: CsId, csb: CsbId, layout: Layout) -> Self {
        let session = SessionKey::for_rtp(&key.master_key(cs, csb));
        Self {
            session,
            layout,
            mki: Mki::new(layout.mki, key.id, csb),
            ssrc: Ssrc(rand::random()),
            next: PacketIndex(rand::random_range(0..1 << 15)),
        }
    }

    pub fn speak(&mut self, payload: &[u8]) -> Result<PacketBuffer, Error> {
        let (index, mut buffer) = (self.next, PacketBuffer::new());
        let timestamp = (index.0 as u32).wrapping_mul(SAMPLES_PER_PACKET);
        for part in [
            &[0x80, PAYLOAD_TYPE][..],
            &(index.0 as u16).to_be_bytes(),
            &timestamp.to_be_bytes(),
            &self.ssrc.0.to_be_bytes(),
            payload,
        ] {
            buffer
                .try_extend_from_slice(part)
                .map_err(|_| Error::NoRoom)?;
        }
        rtp::protect(
            &self.session,
            self.layout,
            self.mki,
            index.roc(),
            &mut buffer,
        )?;
        self.next.0 += 1;
        Ok(buffer)
    }

    /// Opens one of this talker's recent packets as a listener would, and returns its payload.
    pub fn hear<'a>(&self, packet: &'a mut [u8]) -> Result<&'a [u8], Error> {
        let sealed = rtp::Sealed::parse(packet, self.layout)?;
        let roc = sealed
            .carried_roc
            .unwrap_or_else(|| self.next.nearest(sealed.header.sequence).roc());
        Ok(&sealed.open(&self.session, roc, packet)?[sealed.header.len..])
    }
}

/// Empty if the fields do not fit a message.
pub fn floor_message(kind: MessageType, fields: &[Field]) -> Encoded {
    mcpt::encode(kind, false, frame::Ssrc::default(), fields).unwrap_or_default()
}

/// The floor control messages in a clear RTCP datagram.
pub fn floor_messages(rtcp: &[u8]) -> impl Iterator<Item = Message<'_>> {
    Compound::parse(rtcp)
        .into_iter()
        .flat_map(Compound::packets)
        .filter_map(App::parse)
        .filter_map(|app| Message::decode(app).ok())
}

/// The floor control messages of a clear datagram, in a few words.
pub(super) fn describe_floor(rtcp: &[u8]) -> String {
    let mut words = Vec::new();
    for message in floor_messages(rtcp) {
        words.push(message.kind.to_string());
        words.extend(message.granted_party().map(|user| format!("by {user}")));
        words.extend(
            message
                .queue_info()
                .map(|info| format!("position {}", info.position.0)),
        );
        let cause = message
            .deny_cause()
            .map(|cause| cause.label())
            .or(message.revoke_cause().map(|cause| cause.label()));
        words.extend(cause.map(|cause| format!("({cause})")));
    }
    words.join(" ")
}
