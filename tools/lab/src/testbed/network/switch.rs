//! The thread that carries packets between hosts, late and no faster than their links allow.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::host::{PACKET_BYTES_MAX, receiver_of};

/// A limited link drops a packet that would wait longer than this to leave, as a router does. It
/// always has room for some, however slow it is.
const QUEUE_TIME_MAX: Duration = Duration::from_millis(200);
const QUEUE_PACKETS_MIN: usize = 16;

/// The most that is on its way on all links together. More is dropped.
const IN_FLIGHT_BYTES_MAX: usize = 1 << 30;

/// How many packets are taken from one host before those that are due get their turn.
const BURST: usize = 16;

/// Dropping it stops the thread.
pub struct Switch {
    alive: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
}

impl Switch {
    /// `far` gives the delay from one device to another. Without one, the two are side by side, and
    /// the limit of `megabits` on what each sends does not apply.
    pub fn start(
        devices: Vec<File>,
        far: impl Fn(usize, usize) -> Option<Duration>,
        megabits: Option<usize>,
    ) -> io::Result<Self> {
        let wires = Wires::new(devices.len(), far, megabits);
        let (alive, owner) = UnixStream::pair()?;
        let builder = std::thread::Builder::new().name("alea-switch".into());
        Ok(Self {
            alive: Some(alive),
            thread: Some(builder.spawn(move || carry(&devices, &owner, wires))?),
        })
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.alive = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn carry(devices: &[File], owner: &UnixStream, mut wires: Wires) {
    // A switch that waits for a CPU adds to the delays. Only a privileged one can avoid that.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), -10);
    let mut watched = Vec::from_iter(devices.iter().map(|it| PollFd::new(it, PollFlags::IN)));
    watched.push(PollFd::new(owner, PollFlags::IN));
    let mut buffer = vec![0; PACKET_BYTES_MAX];
    while watched[devices.len()].revents().is_empty() {
        let wait = (wires.next_arrival()).map(|due| due.saturating_duration_since(Instant::now()));
        let wait = wait.and_then(|wait| Timespec::try_from(wait).ok());
        // If a signal ends it early, the loop comes back here.
        let _ = poll(&mut watched, wait.as_ref());
        for (from, mut device) in devices.iter().enumerate() {
            for _ in 0..BURST {
                let read = (!watched[from].revents().is_empty()).then(|| device.read(&mut buffer));
                let Some(Ok(length)) = read else { break };
                let packet = &buffer[..length];
                match receiver_of(packet).filter(|&to| to < devices.len()) {
                    Some(to) if wires.delays[from][to].is_none() => deliver(&devices[to], packet),
                    Some(to) => wires.send(Instant::now(), from, to, packet),
                    None => {}
                }
            }
        }
        while let Some((to, packet)) = wires.arrival(Instant::now()) {
            deliver(&devices[to], &packet);
        }
    }
}

/// A packet that the host refuses is lost, and TCP sends it again.
fn deliver(mut device: &File, packet: &[u8]) {
    let _ = device.write(packet);
}

/// The packets on their way.
struct Wires {
    delays: Vec<Vec<Option<Duration>>>,
    megabits: Option<usize>,
    /// Per host, when its link will have sent all that it has taken.
    free: Vec<Option<Instant>>,
    /// By the time of arrival and then of sending, each with its receiver.
    packets: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    sent: u64,
    bytes: usize,
}

impl Wires {
    fn new(
        hosts: usize,
        far: impl Fn(usize, usize) -> Option<Duration>,
        megabits: Option<usize>,
    ) -> Self {
        let row = |from| (0..hosts).map(|to| far(from, to)).collect();
        Self {
            delays: (0..hosts).map(row).collect(),
            megabits,
            free: vec![None; hosts],
            packets: BTreeMap::new(),
            sent: 0,
            bytes: 0,
        }
    }

    fn time_for(&self, bytes: usize) -> Duration {
        let nanos = self
            .megabits
            .map_or(0, |rate| bytes as u64 * 8000 / rate as u64);
        Duration::from_nanos(nanos)
    }

    fn send(&mut self, now: Instant, from: usize, to: usize, packet: &[u8]) {
        let start = self.free[from].map_or(now, |free| free.max(now));
        let patience = QUEUE_TIME_MAX.max(self.time_for(QUEUE_PACKETS_MIN * PACKET_BYTES_MAX));
        if start > now + patience || self.bytes + packet.len() > IN_FLIGHT_BYTES_MAX {
            return;
        }
        let left = start + self.time_for(packet.len());
        self.free[from] = Some(left);
        (self.sent, self.bytes) = (self.sent + 1, self.bytes + packet.len());
        let due = left + self.delays[from][to].unwrap_or_default();
        self.packets.insert((due, self.sent), (to, packet.to_vec()));
    }

    fn next_arrival(&self) -> Option<Instant> {
        self.packets.first_key_value().map(|((due, _), _)| *due)
    }

    fn arrival(&mut self, now: Instant) -> Option<(usize, Vec<u8>)> {
        let first = self.packets.first_entry().filter(|it| it.key().0 <= now)?;
        self.bytes -= first.get().1.len();
        Some(first.remove())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each packet that host 0 sends at once arrives, in milliseconds, and where.
    fn arrivals(megabits: Option<usize>, receivers: &[usize]) -> Vec<(u128, usize)> {
        let far = |_, to| Some(Duration::from_millis(100 * to as u64));
        let (mut wires, now) = (Wires::new(3, far, megabits), Instant::now());
        (receivers.iter()).for_each(|&to| wires.send(now, 0, to, &[0; 12_500]));
        assert!(wires.arrival(now + Duration::from_millis(99)).is_none());
        let next = || {
            let due = wires.next_arrival()?;
            Some(((due - now).as_millis(), wires.arrival(due)?.0))
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn packets_take_their_links_delay_and_share_their_senders_bandwidth() {
        assert_eq!(arrivals(None, &[2, 1]), [(100, 1), (200, 2)]);
        assert_eq!(
            arrivals(Some(100), &[2, 1, 1]),
            [(102, 1), (103, 1), (201, 2)]
        );
    }

    #[test]
    fn only_a_limited_link_drops_what_would_wait_too_long() {
        assert_eq!(arrivals(None, &[1; 500]).len(), 500);
        assert_eq!(arrivals(Some(100), &[1; 500]).len(), 201);
    }
}
