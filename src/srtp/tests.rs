//! `Sender` and `Receiver`, against known answers, the raw functions and misuse.

use super::{receiver::MAX_STREAMS, rtp::Layout, *};
use crate::keys::{CsbId, Key, KeyId, MasterKey, Mki, MkiForm, Secret, Service};

pub(super) const SHORT: Mki = Mki {
    key: KeyId(0x2000_0001),
    talker: None,
};
const LONG: Mki = Mki {
    key: KeyId(0x0011_2233),
    talker: Some(CsbId(0x027c_ef1b)),
};

pub(super) fn random_master() -> MasterKey {
    MasterKey {
        key: Secret::new(rand::random()),
        salt: Secret::new(rand::random()),
    }
}

pub(super) fn voice(ssrc: Ssrc, sequence: u16) -> Vec<u8> {
    let header = [
        &[0x80, 96][..],
        &sequence.to_be_bytes(),
        &[0, 0, 1, 0x40],
        &ssrc.0.to_be_bytes(),
    ];
    [&header.concat()[..], &[1, 2, 3, 4, 5, 6, 7, 8]].concat()
}

pub(super) fn report(ssrc: Ssrc) -> Vec<u8> {
    [
        [0x80, 204, 0, 3],
        ssrc.0.to_be_bytes(),
        *b"MCPT",
        [0, 2, 5, 0],
    ]
    .concat()
}

fn pair(mki: Mki) -> (Sender, Receiver) {
    let master = random_master();
    (
        Sender::new(&master, mki).unwrap(),
        Receiver::new(&master, mki).unwrap(),
    )
}

fn send_voice(sender: &mut Sender, sequence: u16) -> Vec<u8> {
    let mut packet = voice(sender.ssrc(), sequence);
    sender.protect_rtp(&mut packet).unwrap();
    packet
}

fn send_report(sender: &mut Sender) -> Vec<u8> {
    let mut packet = report(sender.ssrc());
    sender.protect_rtcp(&mut packet).unwrap();
    packet
}

fn receive(receiver: &mut Receiver, packet: &[u8]) -> Result<Vec<u8>, UnprotectError> {
    let mut copy = packet.to_vec();
    let result = if rtcp::is_rtcp(packet) {
        receiver.unprotect_rtcp(&mut copy).map(Vec::from)
    } else {
        receiver.unprotect_rtp(&mut copy).map(Vec::from)
    };
    assert!(
        result.is_ok() || copy == packet,
        "a refused packet was changed"
    );
    result
}

/// These were computed from TS 33.180 outside this project. They are not from a handset.
#[test]
fn worked_packets_from_the_distributed_key() {
    let ssrc = Ssrc(0x1234_5678);
    let ends = |id, form| {
        let tgk = "000102030405060708090a0b0c0d0e0f".parse().unwrap();
        let rand = "101112131415161718191a1b1c1d1e1f".parse().unwrap();
        let key = Key::new(KeyId(id), KeyId(id).purpose().unwrap(), tgk, rand);
        let csb = key.csb_id(Some("sip:alice@example.org")).unwrap();
        let master = key.master_key(key.cs_id(Service::Mcptt, true), csb);
        let mki = Mki::new(form, key.id, csb);
        (
            Sender::with_ssrc(&master, mki, ssrc).unwrap(),
            Receiver::new(&master, mki).unwrap(),
        )
    };

    let (mut sender, mut receiver) = ends(0x0011_2233, MkiForm::Long);
    send_voice(&mut sender, 65_535);
    let packet = send_voice(&mut sender, 1);
    assert_eq!(
        hex::encode(&packet[12..]),
        "054173ba49023ae7101a2f2e6d0f888ac7a2301069cb4b1400112233027cef1b00000001"
    );
    assert_eq!(rtp_mki(&packet, MkiForm::Long), Some(LONG));
    assert_eq!(receive(&mut receiver, &packet), Ok(voice(ssrc, 1)));

    let (mut sender, mut receiver) = ends(0x1000_0001, MkiForm::Short);
    let packet = send_voice(&mut sender, 1);
    assert_eq!(
        hex::encode(&packet[12..]),
        "3d0871d501c3a0fe7d6edee959f437712492de7c4647ee4510000001"
    );
    assert_eq!(receive(&mut receiver, &packet), Ok(voice(ssrc, 1)));

    let (mut sender, mut receiver) = ends(0x2000_0001, MkiForm::Short);
    let packet = send_report(&mut sender);
    assert_eq!(
        hex::encode(&packet),
        "80cc00031234567879e7ba0a9de43b26125d376a9f84c3f5f7b41f59942f2f888000000020000001"
    );
    assert_eq!(rtcp_mki(&packet, MkiForm::Short), Some(SHORT));
    assert_eq!(receive(&mut receiver, &packet), Ok(report(ssrc)));
}

#[test]
fn agrees_with_the_raw_functions_across_wraps() {
    for (mki, layout) in [(SHORT, Layout::PRIVATE), (LONG, Layout::GROUP)] {
        let master = random_master();
        let mut sender = Sender::new(&master, mki).unwrap();
        let mut receiver = Receiver::new(&master, mki).unwrap();
        let ssrc = sender.ssrc();
        for count in 0..20 {
            let index = PacketIndex(65_000 + 32_767 * u64::from(count));
            let plain = voice(ssrc, index.0 as u16);
            let mut raw = PacketBuffer::try_from(&plain[..]).unwrap();
            rtp::protect(
                &SessionKey::for_rtp(&master),
                layout,
                mki,
                index.roc(),
                &mut raw,
            )
            .unwrap();
            assert_eq!(send_voice(&mut sender, index.0 as u16), raw[..]);
            assert_eq!(receive(&mut receiver, &raw), Ok(plain));

            let mut raw = PacketBuffer::try_from(&report(ssrc)[..]).unwrap();
            let index = SrtcpIndex::new(count).unwrap();
            rtcp::protect(&SessionKey::for_rtcp(&master), mki, index, &mut raw).unwrap();
            assert_eq!(send_report(&mut sender), raw[..]);
            assert_eq!(receive(&mut receiver, &raw), Ok(report(ssrc)));
        }
    }
}

#[test]
fn a_master_key_and_ssrc_give_one_sender_ever() {
    let master = random_master();
    let first = Sender::new(&master, SHORT).unwrap();
    let ssrc = first.ssrc();
    let again = |mki| Sender::with_ssrc(&master.clone(), mki, ssrc).err();
    let refusal = Some(SetupError::SsrcUsed(ssrc));
    assert_eq!(again(SHORT), refusal);
    drop(first);
    assert_eq!(again(SHORT), refusal);
    // The MKI is no part of the nonce.
    assert_eq!(again(LONG), refusal);
    std::thread::scope(|scope| assert_eq!(scope.spawn(|| again(SHORT)).join().unwrap(), refusal));

    assert_ne!(Sender::new(&master, SHORT).unwrap().ssrc(), ssrc);
    assert!(Sender::with_ssrc(&random_master(), SHORT, ssrc).is_ok());
}

#[test]
fn a_refused_packet_changes_nothing() {
    let (mut sender, mut receiver) = pair(LONG);
    let ssrc = sender.ssrc();
    let other = Ssrc(!ssrc.0);
    let padded = |mut packet: Vec<u8>, len| {
        packet.resize(len, 0);
        packet
    };
    send_voice(&mut sender, 100);
    for (packet, error) in [
        (voice(ssrc, 100), ProtectError::StaleSequence),
        (voice(ssrc, 99), ProtectError::StaleSequence),
        (voice(ssrc, 100 + 32_768), ProtectError::StaleSequence),
        (voice(other, 101), ProtectError::WrongSsrc(other)),
        (padded(voice(ssrc, 101), 11), ProtectError::Malformed),
        (
            padded(voice(ssrc, 101), MAX_PACKET_LEN - 27),
            ProtectError::TooLong,
        ),
        (padded(voice(ssrc, 101), 70_000), ProtectError::TooLong),
    ] {
        let mut copy = packet.clone();
        assert_eq!(sender.protect_rtp(&mut copy), Err(error));
        assert_eq!(copy, packet);
    }
    for (packet, error) in [
        (report(other), ProtectError::WrongSsrc(other)),
        (voice(ssrc, 101), ProtectError::Malformed),
        (padded(report(ssrc), 7), ProtectError::Malformed),
        (
            padded(report(ssrc), MAX_PACKET_LEN - 27),
            ProtectError::TooLong,
        ),
    ] {
        let mut copy = packet.clone();
        assert_eq!(sender.protect_rtcp(&mut copy), Err(error));
        assert_eq!(copy, packet);
    }
    let mut longest = padded(voice(ssrc, 101), MAX_PACKET_LEN - 28);
    sender.protect_rtp(&mut longest).unwrap();
    assert!(receive(&mut receiver, &longest).is_ok());
    longest.insert(20, 0);
    longest[3] += 1;
    assert_eq!(
        receive(&mut receiver, &longest),
        Err(UnprotectError::TooLong)
    );
}

#[test]
fn each_packet_is_accepted_once_and_only_within_the_window() {
    let (mut sender, mut receiver) = pair(SHORT);
    let voices: Vec<_> = (0..200)
        .map(|step| send_voice(&mut sender, 65_400_u16.wrapping_add(step)))
        .collect();
    let reports: Vec<_> = (0..200).map(|_| send_report(&mut sender)).collect();
    for packets in [voices, reports] {
        // The first voice packet to arrive was sent after the wrap.
        let results = [199, 199, 72, 72, 71].map(|at| receive(&mut receiver, &packets[at]).err());
        let replayed = Some(UnprotectError::Replayed);
        assert_eq!(
            results,
            [None, replayed, None, replayed, Some(UnprotectError::TooOld)]
        );
    }
}

#[test]
fn no_altered_or_shortened_packet_is_accepted_or_remembered() {
    for mki in [SHORT, LONG] {
        let (mut sender, mut receiver) = pair(mki);
        for packet in [send_voice(&mut sender, 7), send_report(&mut sender)] {
            for bit in 0..8 * packet.len() {
                let mut altered = packet.clone();
                altered[bit / 8] ^= 1 << (bit % 8);
                assert!(receive(&mut receiver, &altered).is_err(), "bit {bit}");
            }
            for len in 0..packet.len() {
                assert!(
                    receive(&mut receiver, &packet[..len]).is_err(),
                    "{len} octets"
                );
            }
            assert!(receive(&mut receiver, &packet).is_ok());
        }
    }
}

#[test]
fn a_wrong_key_is_told_from_a_wrong_mki() {
    let (mut sender, _) = pair(SHORT);
    let packet = send_voice(&mut sender, 1);
    assert_eq!(
        receive(&mut pair(SHORT).1, &packet),
        Err(UnprotectError::AuthFailed)
    );
    let other = Mki {
        key: KeyId(5),
        talker: None,
    };
    assert_eq!(
        receive(&mut pair(other).1, &packet),
        Err(UnprotectError::WrongMki)
    );
}

#[test]
fn a_full_receiver_refuses_new_streams_and_keeps_the_old() {
    let master = random_master();
    let mut receiver = Receiver::new(&master, SHORT).unwrap();
    let mut first = Sender::new(&master, SHORT).unwrap();
    let new_stream = || send_voice(&mut Sender::new(&master, SHORT).unwrap(), 1);
    receive(&mut receiver, &send_voice(&mut first, 1)).unwrap();
    for _ in 1..MAX_STREAMS {
        receive(&mut receiver, &new_stream()).unwrap();
    }
    assert_eq!(
        receive(&mut receiver, &new_stream()),
        Err(UnprotectError::TooManyStreams)
    );
    assert!(receive(&mut receiver, &send_voice(&mut first, 2)).is_ok());
}

#[test]
fn no_schedule_goes_into_the_threads_cache() {
    wipe_key_schedules();
    let (mut sender, mut receiver) = pair(LONG);
    receive(&mut receiver, &send_voice(&mut sender, 1)).unwrap();
    receive(&mut receiver, &send_report(&mut sender)).unwrap();
    assert_eq!(cipher::cached_schedules(), 0);
}
