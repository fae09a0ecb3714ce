//! Single measurements for `scripts/performance.py`, which interleaves them with its peers'.
//! Prints nanoseconds as JSON. With `workers ROUNDS`, prints what [`workers`] measures instead.

#[path = "measure/workers.rs"]
mod workers;

use std::{hint::black_box, sync::Arc, time::Instant};

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use mcx_gateway::internal::{
    keys::{CsId, Mki, MkiForm, Purpose},
    lab::{ControlEnd, NamedKey},
    srtp::{
        PacketBuffer, Roc, SendIndex, SessionKey, Spares, Ssrc, StreamLease, StreamTable, Traffic,
        WindowSize, rtcp,
        rtp::{self, Layout},
    },
};
use serde_json::json;
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};

const ROUNDS: u32 = 200_000;
const BATCH: usize = 256;

fn time(rounds: u32, mut work: impl FnMut(u32)) -> f64 {
    let start = Instant::now();
    (1..=rounds).for_each(&mut work);
    start.elapsed().as_nanos() as f64 / f64::from(rounds)
}

/// Ours, and `webrtc-srtp`'s.
fn protect(payload: usize) -> [f64; 2] {
    let key = NamedKey::generate("", Purpose::Pck).key;
    let master = key.master_key(CsId(0), key.id.into());
    let (session, mki) = (
        SessionKey::for_rtp(&master),
        Mki {
            key: key.id,
            talker: None,
        },
    );
    let mut packet: PacketBuffer = [0x80, 96]
        .into_iter()
        .chain(vec![0; 10 + payload])
        .collect();
    let ours = time(ROUNDS, |round| {
        packet[2..4].copy_from_slice(&(round as u16).to_be_bytes());
        rtp::protect(
            &session,
            Layout::PRIVATE,
            mki,
            Roc(round >> 16),
            black_box(&mut packet),
        )
        .unwrap();
        packet.truncate(12 + payload);
    });
    let mut context = Context::new(
        master.key.expose(),
        master.salt.expose(),
        ProtectionProfile::AeadAes128Gcm,
        None,
        None,
    )
    .unwrap();
    let theirs = time(ROUNDS, |round| {
        packet[2..4].copy_from_slice(&(round as u16).to_be_bytes());
        black_box(context.encrypt_rtp(&packet).unwrap());
    });
    [ours, theirs]
}

/// The default cipher with nothing around it.
fn bare_aes_gcm(payload: usize) -> f64 {
    let (cipher, mut text) = (Aes128Gcm::new(&[1; 16].into()), vec![0; payload]);
    time(ROUNDS, |_| {
        let (nonce, header) = black_box(([0; 12], [0; 12]));
        black_box(
            cipher
                .encrypt_inout_detached(&nonce.into(), &header, (&mut text[..]).into())
                .unwrap(),
        );
    })
}

/// What libsrtp does for a 60-octet floor message: replay check, open, next index, protect.
fn floor_message() -> f64 {
    let [csk, spk] =
        [Purpose::Csk, Purpose::Spk].map(|purpose| NamedKey::generate("", purpose).key);
    let [inbound, outbound] =
        [&csk, &spk].map(|key| SessionKey::for_rtcp(&key.master_key(CsId(6), key.id.into())));
    let mut streams = StreamLease::new(
        Arc::new(StreamTable::new(&Spares::new(WindowSize::default()))),
        Ssrc(2),
        mcx_gateway::internal::srtp::SsrcUse::Own,
    );
    let (index, mut handset, now) = (
        SendIndex::starting_at(0),
        ControlEnd::new(&csk),
        Instant::now(),
    );
    index.extend(ROUNDS, 0);
    let (message, mut plain) = (
        [&[0x80, 204, 0, 14, 0, 0, 0, 0][..], b"MCPT", &[0; 48]].concat(),
        PacketBuffer::new(),
    );
    let batches = ROUNDS as usize / BATCH;
    let batch = |_| {
        let packets: Vec<_> = (0..BATCH)
            .map(|_| handset.seal(&message).unwrap().to_vec())
            .collect();
        time(BATCH as u32, |number| {
            let packet = &packets[number as usize - 1];
            let sealed = rtcp::Sealed::parse(packet, MkiForm::Short).unwrap();
            streams.check(sealed.ssrc, sealed.index).unwrap();
            plain.clear();
            plain.try_extend_from_slice(packet).unwrap();
            let len = sealed.open(&inbound, &mut plain).unwrap().len();
            streams
                .commit(sealed.ssrc, sealed.index, Traffic::Control, now)
                .unwrap();
            plain.truncate(len);
            plain[4..8].copy_from_slice(&2_u32.to_be_bytes());
            rtcp::protect(
                &outbound,
                Mki {
                    key: spk.id,
                    talker: None,
                },
                index.draw().unwrap(),
                black_box(&mut plain),
            )
            .unwrap();
        })
    };
    (0..batches).map(batch).sum::<f64>() / batches as f64
}

fn main() {
    let mut arguments = std::env::args().skip(1);
    if arguments.next().as_deref() == Some("workers") {
        let rounds = arguments.next().and_then(|rounds| rounds.parse().ok());
        let rounds: std::num::NonZeroUsize = rounds.expect("usage: measure workers ROUNDS");
        return println!("{}", workers::measure(rounds.get()));
    }
    let ([ours_64, webrtc_64], [ours_1200, webrtc_1200]) = (protect(64), protect(1200));
    let floor = floor_message();
    println!(
        "{}",
        json!({
            "protect_64": ours_64, "protect_1200": ours_1200, "floor": floor,
            "protect_64 webrtc-srtp": webrtc_64, "protect_1200 webrtc-srtp": webrtc_1200,
            "protect_64 bare aes-gcm": bare_aes_gcm(64), "protect_1200 bare aes-gcm": bare_aes_gcm(1200),
        })
    );
}
