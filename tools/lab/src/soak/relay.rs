//! Relays in front of the peer ports, which cut links so that peers reconnect without restarting.

use std::rc::Rc;
use std::time::Duration;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::target::{Target, connect};

/// How many seconds a connection lasts. A cluster of four has thirty, so two or three are cut each second.
const LIFE: std::ops::Range<f64> = 4.0..20.0;

/// Passes on what comes to `listener`, the address that the peers of `target` dial.
pub async fn run(listener: TcpListener, target: Rc<Target>) {
    let mut links = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((dialler, _)) => drop(links.spawn_local(carry(dialler, target.clone()))),
            Err(_) => sleep(Duration::from_millis(50)).await,
        }
        while links.try_join_next().is_some() {}
    }
}

async fn carry(mut dialler: TcpStream, target: Rc<Target>) {
    let (Ok(mut listener), Ok(())) = (
        connect(&target.addresses[0]).await,
        dialler.set_nodelay(true),
    ) else {
        return;
    };
    let copy = copy_bidirectional(&mut dialler, &mut listener);
    tokio::pin!(copy);
    let life = || Duration::from_secs_f64(rand::random_range(LIFE));
    while timeout(life(), &mut copy).await.is_err() {
        if target.open.get() && target.cuts_links.get() {
            return;
        }
    }
}
