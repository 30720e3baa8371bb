//! A connection's place, as it moves from one pool to another.

use super::{Place, Pool};
use crate::channels::after;
use futures_lite::FutureExt;
use std::hash::Hash;
use std::sync::Arc;
use tokio::sync::watch;

/// The place that a connection has now. It starts among the strangers, and moves once it shows
/// whether it writes or reads.
pub struct Permit(watch::Sender<Arc<Place>>);

impl Permit {
    /// Starts in `place`.
    pub fn new(place: Arc<Place>) -> Self {
        Self(watch::Sender::new(place))
    }

    /// Takes a place in `pool` and gives up the old one. If refused, it stays where it is.
    pub fn move_to(&self, pool: &Arc<Pool>, owner: impl Hash) -> Result<(), String> {
        self.0.send_replace(pool.admit(owner)?.into());
        Ok(())
    }

    /// Whether its place is one of `pool`.
    pub fn is_in(&self, pool: &Arc<Pool>) -> bool {
        Arc::ptr_eq(&self.0.borrow().pool, pool)
    }

    /// See [`Place::touch`].
    pub fn touch(&self) {
        self.0.borrow().touch();
    }

    /// See [`Place::keep_busy`].
    pub fn keep_busy(&self) {
        self.0.borrow().keep_busy();
    }

    /// Waits until a new connection has taken the place that it has then.
    pub async fn displaced(&self) {
        let mut moves = self.0.subscribe();
        loop {
            let place = moves.borrow_and_update().clone();
            let has_moved = async { moves.changed().await.is_ok() };
            if !has_moved.or(after(place.displaced(), false)).await {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_lite::future::{block_on, poll_once};

    #[test]
    fn only_the_loss_of_its_present_place_displaces_a_connection() {
        let [strangers, clients] = ["strangers", "clients"].map(|k| Pool::new("http", k, 1));
        let permit = Permit::new(strangers.admit(0).unwrap().into());
        let mut displaced = std::pin::pin!(permit.displaced());
        let mut is_displaced = || block_on(poll_once(&mut displaced)).is_some();
        assert!(!is_displaced());
        permit.move_to(&clients, 0).unwrap();
        let _stranger = strangers.admit(0).unwrap();
        assert!(!is_displaced() && permit.is_in(&clients));
        let _client = clients.admit(0).unwrap();
        assert!(is_displaced());
    }
}
