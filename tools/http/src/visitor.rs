//! A connection's place in the rosters of the HTTP port.

use crate::answer::Refusal;
use alea_engine::serving::{Door, Tenancy};
use std::net::IpAddr;

/// One connection. It is a stranger for as long as it only asks for reports, so that an operator
/// gets in however many clients there are. Many may hold one token, so the owner is the address.
pub(crate) struct Visitor {
    door: Door,
    address: IpAddr,
    /// The words to refuse it with, in place of the roster's.
    crowded: Option<&'static str>,
    pub(crate) place: Tenancy,
}

impl Visitor {
    pub(crate) fn arrive(
        door: Door,
        address: IpAddr,
        crowded: Option<&'static str>,
    ) -> Option<Self> {
        let place = Tenancy::new(door.strangers.admit(address).ok()?.into());
        Some(Self {
            door,
            address,
            crowded,
            place,
        })
    }

    /// For submitting, or reading a page.
    pub(crate) fn become_client(&self) -> Result<(), Refusal> {
        if self.place.is_in(&self.door.clients) {
            return Ok(());
        }
        let moved = self.place.move_to(&self.door.clients, self.address);
        moved.map_err(|words| Refusal::unavailable(self.crowded.unwrap_or(&words)))
    }

    /// For following the log, to the end of the connection.
    pub(crate) fn become_reader(&self) -> Result<(), Refusal> {
        let moved = self.place.move_to(&self.door.readers, self.address);
        moved.map_err(|words| Refusal::too_many(self.crowded.unwrap_or(&words)))?;
        self.place.keep_busy();
        Ok(())
    }

    pub(crate) fn is_reader(&self) -> bool {
        self.place.is_in(&self.door.readers)
    }

    /// A request has begun or ended.
    pub(crate) fn touch(&self) {
        if !self.is_reader() {
            self.place.touch();
        }
    }
}
