//! A connection's place in the rosters of the HTTP port.

use crate::answer::Refusal;
use alea_engine::serving::{Door, Place};
use std::net::IpAddr;
use std::sync::Arc;
use tokio::sync::watch;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Stranger,
    Client,
    Reader,
}

/// One connection. It is a stranger for as long as it only asks for reports, so that an operator
/// gets in however many clients there are. All hold one token, so the owner is the address.
pub(crate) struct Visitor {
    door: Door,
    address: IpAddr,
    place: watch::Sender<(Kind, Arc<Place>)>,
}

impl Visitor {
    pub(crate) fn arrive(door: Door, address: IpAddr) -> Option<Self> {
        let place = door.strangers.admit(address).ok()?;
        Some(Self {
            door,
            address,
            place: watch::Sender::new((Kind::Stranger, Arc::new(place))),
        })
    }

    pub(crate) fn place(&self) -> Arc<Place> {
        self.place.borrow().1.clone()
    }

    /// For submitting, or reading a page.
    pub(crate) fn become_client(&self) -> Result<(), Refusal> {
        if self.place.borrow().0 != Kind::Client {
            let place = self.door.clients.admit(self.address);
            self.take(Kind::Client, place.map_err(Refusal::unavailable)?);
        }
        Ok(())
    }

    /// For following the log, to the end of the connection.
    pub(crate) fn become_reader(&self) -> Result<(), Refusal> {
        let place = self.door.readers.admit(self.address);
        let place = place.map_err(Refusal::too_many)?;
        place.keep_busy();
        self.take(Kind::Reader, place);
        Ok(())
    }

    fn take(&self, kind: Kind, place: Place) {
        self.place.send_replace((kind, Arc::new(place)));
    }

    /// A request has begun or ended.
    pub(crate) fn touch(&self) {
        if self.place.borrow().0 != Kind::Reader {
            self.place().touch();
        }
    }

    /// Waits until a newcomer has taken the place that it has then.
    pub(crate) async fn displaced(&self) {
        let mut moves = self.place.subscribe();
        loop {
            let place = self.place();
            tokio::select! {
                biased;
                _ = moves.changed() => {}
                () = place.displaced() => return,
            }
        }
    }
}
