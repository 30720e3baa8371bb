//! A TCP proxy on every link between replicas, which a test can cut, slow or silence.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{sleep, spawn};
use std::time::Duration;

use crate::harness::Cluster;

/// The links by the replica that dials, which has the higher id, and the one that listens.
pub struct Network(BTreeMap<(usize, usize), Arc<Link>>);

#[derive(Default)]
pub struct Link {
    /// How many connections were ever made to it.
    pub attempts: AtomicUsize,
    /// Whether the dialler gets only 40 KB/s on each connection.
    pub slow: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    cut: bool,
    connections: Vec<Arc<Connection>>,
}

struct Connection {
    /// To the dialler and to the listener.
    ends: [TcpStream; 2],
    /// Nothing passes any more, not even the news that one end has closed.
    silenced: AtomicBool,
}

impl Network {
    /// Gives each replica a cluster.toml of its own, in which its peers' addresses are proxies.
    pub fn insert(cluster: &Cluster) -> Self {
        let mut links = BTreeMap::new();
        for dialler in 0..cluster.size() {
            cluster.own_cluster_file(dialler, |mut text| {
                for listener in 0..dialler {
                    let real = format!("127.0.0.1:{}", cluster.ports.base + 3 * listener as u16);
                    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
                    assert!(text.contains(&real));
                    text = text.replace(&real, &proxy.local_addr().unwrap().to_string());
                    let link = Arc::<Link>::default();
                    let weak = Arc::downgrade(&link);
                    spawn(move || accept(&proxy, &real, &weak));
                    links.insert((dialler, listener), link);
                }
                text
            });
        }
        Self(links)
    }

    pub fn link(&self, a: usize, b: usize) -> &Link {
        &self.0[&(a.max(b), a.min(b))]
    }

    pub fn heal(&self) {
        self.0
            .values()
            .for_each(|link| link.state.lock().unwrap().cut = false);
    }
}

impl Link {
    /// Closes its connections, and each new one until the network is healed.
    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.cut = true;
        state
            .connections
            .drain(..)
            .for_each(|connection| connection.close());
    }

    /// Swallows all on its present connections, and closes only the dialler's end (0), only the
    /// listener's (1), or neither. New connections work.
    pub fn silence(&self, closed_end: Option<usize>) {
        for connection in &self.state.lock().unwrap().connections {
            connection.silenced.store(true, SeqCst);
            if let Some(end) = closed_end {
                let _ = connection.ends[end].shutdown(Shutdown::Both);
            }
        }
    }

    /// Like [`Link::silence`] with neither end closed, for all but the first two connections: those
    /// that a link can do without. Returns false, and does nothing, until there are `count`.
    pub fn silence_stripes(&self, count: usize) -> bool {
        let connections = &self.state.lock().unwrap().connections;
        let stripes = connections.get(2..).filter(|it| it.len() == count);
        (stripes.into_iter().flatten()).for_each(|it| it.silenced.store(true, SeqCst));
        stripes.is_some()
    }
}

impl Connection {
    fn close(&self) {
        for end in &self.ends {
            let _ = end.shutdown(Shutdown::Both);
        }
    }
}

fn accept(proxy: &TcpListener, real: &str, weak: &Weak<Link>) {
    while let (Ok((dialler, _)), Some(link)) = (proxy.accept(), weak.upgrade()) {
        link.attempts.fetch_add(1, SeqCst);
        let mut state = link.state.lock().unwrap();
        let Some(Ok(listener)) = (!state.cut).then(|| TcpStream::connect(real)) else {
            continue;
        };
        let connection = Arc::new(Connection {
            ends: [dialler, listener],
            silenced: false.into(),
        });
        state
            .connections
            .retain(|old| Arc::strong_count(old) > 1 || old.silenced.load(SeqCst));
        state.connections.push(connection.clone());
        for from in 0..2 {
            let (link, connection) = (link.clone(), connection.clone());
            spawn(move || pump(&link, &connection, from));
        }
    }
}

fn pump(link: &Link, connection: &Connection, from: usize) {
    let (mut source, mut sink) = (&connection.ends[from], &connection.ends[1 - from]);
    let _ = sink.set_nodelay(true);
    let mut buffer = vec![0; 64 << 10];
    loop {
        let mut room = buffer.len();
        if from == 1 && link.slow.load(SeqCst) {
            sleep(Duration::from_millis(100));
            room = 4096;
        }
        let Ok(bytes @ 1..) = source.read(&mut buffer[..room]) else {
            break;
        };
        if !connection.silenced.load(SeqCst) && sink.write_all(&buffer[..bytes]).is_err() {
            break;
        }
    }
    if !connection.silenced.load(SeqCst) {
        connection.close();
    }
}

/// An address that leads to `port`, over a round trip of 150 ms.
pub fn far_away(port: u16) -> String {
    let pump = |mut source: TcpStream, mut sink: TcpStream| {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(length @ 1..) = source.read(&mut buffer) {
            sleep(Duration::from_millis(75));
            if sink.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        drop(sink.shutdown(Shutdown::Both));
    };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    spawn(move || {
        for near in listener.incoming().flatten() {
            if let Ok(far) = TcpStream::connect(("127.0.0.1", port)) {
                let back = (far.try_clone().unwrap(), near.try_clone().unwrap());
                spawn(move || pump(near, far));
                spawn(move || pump(back.0, back.1));
            }
        }
    });
    address
}
