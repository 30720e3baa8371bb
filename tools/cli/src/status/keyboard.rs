//! Single keys from the terminal, which is left as it was found.

use std::io::{IsTerminal, stdin, stdout};
use std::time::Duration;

use alea_command::failure::{Context, Outcome};
use alea_command::terminal::interruption;
use rustix::process::{Signal, getpgrp, getpid, kill_process};
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcgetpgrp, tcsetattr,
};
use tokio::signal::unix::{SignalKind, signal};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Ready when the user types `q`, or a signal asks the program to end.
pub async fn until_quit() -> Outcome {
    // In a pipeline the keys may be meant for a pager.
    if !stdin().is_terminal() || !stdout().is_terminal() {
        return std::future::pending().await;
    }
    let catch = |raw| signal(SignalKind::from_raw(raw)).context("cannot catch signals");
    let (mut hang_up, mut quit) = (catch(libc::SIGHUP)?, catch(libc::SIGQUIT)?);
    let mut suspend = catch(libc::SIGTSTP)?;
    let mut interrupted = std::pin::pin!(interruption()?);
    let mut keyboard = None;
    loop {
        // A job in the background must leave the terminal to the shell.
        if tcgetpgrp(stdin()) == Ok(getpgrp()) {
            keyboard = keyboard.or_else(Keyboard::take);
            if keyboard.as_ref().is_some_and(Keyboard::has_quit) {
                return Ok(());
            }
        }
        tokio::select! {
            () = &mut interrupted => return Ok(()),
            _ = hang_up.recv() => return Ok(()),
            _ = quit.recv() => return Ok(()),
            _ = suspend.recv() => {
                keyboard = None;
                let _ = kill_process(getpid(), Signal::STOP);
            }
            () = tokio::time::sleep(POLL_INTERVAL) => {}
        }
    }
}

/// While it lives, keys are neither echoed nor held until Enter, and a read never waits.
struct Keyboard {
    found: Termios,
}

impl Keyboard {
    fn take() -> Option<Self> {
        tcgetattr(stdin()).ok().map(|found| Self { found })
    }

    fn has_quit(&self) -> bool {
        let mut modes = self.found.clone();
        modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
        modes.special_codes[SpecialCodeIndex::VMIN] = 0;
        modes.special_codes[SpecialCodeIndex::VTIME] = 0;
        let mut keys = [0; 64];
        // Each time, because a shell sets its own modes whenever this process is stopped.
        let read = tcsetattr(stdin(), OptionalActions::Now, &modes)
            .and_then(|()| rustix::io::read(stdin(), &mut keys));
        read.is_ok() && keys.iter().any(|key| key.eq_ignore_ascii_case(&b'q'))
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        let _ = tcsetattr(stdin(), OptionalActions::Now, &self.found);
    }
}
