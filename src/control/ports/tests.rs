//! The port allocator alone, without sockets.

use super::*;
use crate::keys::KeyId;

fn allocator(range: &str) -> PortAllocator {
    let network = format!("ports = {range:?}\nhops_per_port = 2");
    PortAllocator::new(toml::from_str(&network).unwrap(), false)
}

/// What a hop asks for whose far end has the port `far_end`.
fn request(ports: &PortAllocator, traffic: Traffic, far_end: u16) -> PortRequest<'static> {
    let source = SocketAddr::from((Ipv4Addr::LOCALHOST, far_end));
    PortRequest {
        class: PortClass {
            worker: 0,
            interface: ports.network.default_interface().id,
            ip: source.ip(),
            traffic,
        },
        claims: vec![Claim {
            selector: Selector::new(Channel::Floor, Some(source), Some(KeyId(1)), None),
            material: 1,
        }],
        alone: false,
        earlier: None,
        beside: &[],
    }
}

fn bind(ports: &mut PortAllocator, far_end: u16) -> Result<PortBinding, Error> {
    let binding = ports.choose(request(ports, Traffic::Floor, far_end))?;
    ports.set_bound(&binding, true);
    Ok(binding)
}

#[test]
fn hops_share_a_port_until_it_is_full_or_they_claim_the_same_packets() {
    let mut ports = allocator("40000-40009");
    let chosen = [1, 1, 2, 3, 4].map(|far_end| bind(&mut ports, far_end).unwrap().port.0);
    assert_eq!(chosen, [40000, 40001, 40000, 40001, 40002]);
}

#[test]
fn a_port_closes_with_its_last_hop_and_is_opened_again_only_in_turn() {
    let mut ports = allocator("40000-40002");
    let first = bind(&mut ports, 1).unwrap();
    ports.set_bound(&first, false);
    ports.take_socket_changes();
    assert_eq!((ports.open_count(), ports.free_count()), (0, 3));
    let chosen = [1; 3].map(|far_end| bind(&mut ports, far_end).unwrap().port.0);
    assert_eq!(chosen, [40001, 40002, 40000]);
    assert_eq!(bind(&mut ports, 1).unwrap_err().kind, ErrorKind::NoPorts);
}

#[test]
fn rtp_gets_an_even_port_and_rtcp_the_next() {
    let mut ports = allocator("40001-40009");
    let media = request(&ports, Traffic::Media, 1);
    let rtcp = request(&ports, Traffic::Rtcp, 2);
    let pair = ports.choose_pair(media, rtcp).unwrap();
    assert_eq!(pair.map(|binding| binding.port.0), [40002, 40003]);
}

#[test]
fn a_port_that_a_hop_points_at_is_not_opened() {
    let mut ports = allocator("40000-40009");
    ports.set_targeted(Port(40000), true);
    assert_eq!(bind(&mut ports, 1).unwrap().port, Port(40001));
}

#[test]
fn a_lack_of_ports_says_whether_hops_to_one_address_are_the_cause() {
    let mut ports = allocator("40000-40001");
    for _ in 0..2 {
        bind(&mut ports, 1).unwrap();
    }
    let error = bind(&mut ports, 1).unwrap_err();
    assert_eq!(error.kind, ErrorKind::NoPorts);
    assert!(
        error
            .detail
            .contains("hops to one server address cannot share a port")
    );
    assert!(error.detail.contains(" 2 of the ports with room "));

    for far_end in [2, 3] {
        bind(&mut ports, far_end).unwrap();
    }
    let error = bind(&mut ports, 1).unwrap_err();
    assert!(error.detail.ends_with("are in use"), "{error}");
}
