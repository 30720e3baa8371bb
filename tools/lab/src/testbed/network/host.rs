//! A network namespace with one tun device.

use std::fs::{self, File};
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use rustix::process::{getegid, geteuid};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// The largest packet. Few large ones keep the switch from taking the CPU that is being measured.
pub const PACKET_BYTES_MAX: usize = 65_000;

/// How many packets wait for the switch before the kernel drops one.
const QUEUED_PACKETS: libc::c_int = 10_000;

const DEVICE: &[u8] = b"link0";

pub fn address(index: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, index as u8 + 1)
}

/// The index of the host that an IPv4 packet is for.
pub fn receiver_of(packet: &[u8]) -> Option<usize> {
    let index = usize::from(*packet.get(19)?).checked_sub(1)?;
    (packet[0] >> 4 == 4 && packet[16..20] == address(index).octets()).then_some(index)
}

fn check(result: libc::c_int) -> io::Result<()> {
    match result {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn unshare(flags: libc::c_int) -> io::Result<()> {
    // SAFETY: the callers pass only namespaces, which leave memory and descriptors as they are.
    check(unsafe { libc::unshare(flags) })
}

/// Moves this thread to a network of its own. If it may not make one, the process first becomes
/// the owner of a user namespace. It keeps its user id, so its children have no privilege there.
pub fn gain_privilege() -> io::Result<()> {
    if unshare(libc::CLONE_NEWNET).is_ok() {
        return Ok(());
    }
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNET)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))
}

pub struct Host(Arc<File>);

impl Host {
    /// Makes a host, and leaves this thread on it. Returns it with the far end of its device.
    pub fn new(index: usize) -> io::Result<(Self, File)> {
        unshare(libc::CLONE_NEWNET)?;
        let mut options = File::options();
        let options = options.read(true).write(true);
        let device = (options.custom_flags(libc::O_NONBLOCK).open("/dev/net/tun"))
            .map_err(|cause| io::Error::other(format!("/dev/net/tun: {cause}")))?;
        let ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        control(&device, libc::TUNSETIFF, DEVICE, Setting { ifru_flags })?;

        let socket = std::net::UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        let number = |ifru_mtu| Setting { ifru_mtu };
        let ifru_flags = libc::IFF_UP as libc::c_short;
        for (request, name, setting) in [
            (libc::SIOCSIFADDR, DEVICE, holding(address(index))),
            (
                libc::SIOCSIFNETMASK,
                DEVICE,
                holding(Ipv4Addr::new(255, 255, 255, 0)),
            ),
            (
                libc::SIOCSIFMTU,
                DEVICE,
                number(PACKET_BYTES_MAX as libc::c_int),
            ),
            (libc::SIOCSIFTXQLEN, DEVICE, number(QUEUED_PACKETS)),
            (libc::SIOCSIFFLAGS, DEVICE, Setting { ifru_flags }),
            (libc::SIOCSIFFLAGS, b"lo", Setting { ifru_flags }),
        ] {
            control(&socket, request as libc::Ioctl, name, setting)?;
        }
        let namespace = File::open("/proc/thread-self/ns/net")?;
        Ok((Self(namespace.into()), device))
    }

    /// Moves this thread to the host.
    pub fn enter(&self) -> io::Result<()> {
        let network = Some(LinkNameSpaceType::Network);
        Ok(move_into_link_name_space(self.0.as_fd(), network)?)
    }

    /// Makes `command` run on the host.
    pub fn adopt(&self, command: &mut Command) {
        let host = Self(self.0.clone());
        // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
        unsafe { command.pre_exec(move || host.enter()) };
    }
}

type Setting = libc::__c_anonymous_ifr_ifru;

fn holding(address: Ipv4Addr) -> Setting {
    let mut sa_data = [0; 14];
    // The port comes first.
    for (place, octet) in sa_data[2..].iter_mut().zip(address.octets()) {
        *place = octet as libc::c_char;
    }
    let sa_family = libc::AF_INET as libc::sa_family_t;
    let ifru_addr = libc::sockaddr { sa_family, sa_data };
    Setting { ifru_addr }
}

/// Changes one setting of the device called `name`.
fn control(
    handle: &impl AsRawFd,
    request: libc::Ioctl,
    name: &[u8],
    setting: Setting,
) -> io::Result<()> {
    let mut argument = libc::ifreq {
        ifr_name: std::array::from_fn(|at| name.get(at).map_or(0, |&byte| byte as libc::c_char)),
        ifr_ifru: setting,
    };
    // SAFETY: each request that is made here reads, and may write, one `ifreq`.
    check(unsafe { libc::ioctl(handle.as_raw_fd(), request, &raw mut argument) })
}
