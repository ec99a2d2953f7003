//! `proxy PORT` stands before the server on that port as a distant store would: 30 ms for each request,
//! and 50 MB/s for each connection. It prints its own port, and then answers each line of its input with
//! the requests and bytes since the last.

#[allow(dead_code)]
#[path = "../mount-tests/support/proxy.rs"]
mod proxy;

use std::time::Duration;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let upstream = std::env::args().nth(1).ok_or("give the server's port")?.parse()?;
    let proxy = proxy::Proxy::start(upstream, Duration::from_millis(30), 50e6);
    println!("{}", proxy.port);
    for _ in std::io::stdin().lines() {
        let (requests, bytes) = proxy.take();
        println!("{} {bytes}", requests.len());
    }
    Ok(())
}
