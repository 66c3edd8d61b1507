//! The signals that ask a process to end in good order.

/// Whether the process was started with SIGHUP at its default, which ends it. Under `nohup` it is to run on. Only Linux
/// tells without a change of the handler.
#[cfg(unix)]
fn ends_on_hangup() -> bool {
    const HANGUP: u64 = 1;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|signals| signals & HANGUP == 0)
}

/// Completes on Ctrl-C, SIGTERM or SIGHUP, which are caught from this call on.
pub fn interruption() -> std::io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = ends_on_hangup().then(|| signal(SignalKind::hangup())).transpose()?;
        Ok(async move {
            let hung_up = async { hangup.as_mut()?.recv().await };
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {}, Some(()) = hung_up => {} }
        })
    }
    #[cfg(not(unix))]
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
