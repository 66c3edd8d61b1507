//! The console over plain HTTP: who gets in, who may act, and requests from other sites.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::{PAIR, Process, Site, eventually};
use crate::observation::{BOOT_FILE, BOTH_OPEN, rinser};

#[derive(Clone)]
struct Browser {
    address: String,
    cookie: String,
}

impl Browser {
    /// Gives the status, and the whole response.
    fn send(&self, start: &str, headers: &str, body: &str) -> (u16, String) {
        let (Browser { address, cookie }, length, mut response) = (self, body.len(), String::new());
        let mut socket = TcpStream::connect(address).unwrap();
        let head = format!("{start} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\nCookie: {cookie}\r\n{headers}");
        let form = "Content-Type: application/x-www-form-urlencoded";
        socket.write_all(format!("{head}{form}\r\nContent-Length: {length}\r\n\r\n{body}").as_bytes()).unwrap();
        socket.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response)
    }

    fn get(&self, path: &str) -> (u16, String) {
        self.send(&format!("GET {path}"), "", "")
    }

    fn follow(link: &str) -> (Browser, (u16, String)) {
        let (address, path) = link.split_once("http://").unwrap().1.split_once('/').unwrap();
        let browser = Browser { address: address.to_owned(), cookie: String::new() };
        let response = browser.get(&format!("/{path}"));
        let cookie =
            response.1.split_once("set-cookie: ").map_or("", |parts| parts.1.split(';').next().unwrap()).to_owned();
        (Browser { cookie, ..browser }, response)
    }

    #[track_caller]
    fn until(&self, path: &str, words: &str) -> String {
        eventually(&format!("{path} showed {words}"), || {
            let (_, page) = self.get(path);
            if page.contains(words) { Ok(page) } else { Err(page) }
        })
    }

    /// The hidden fields of a plan's form, and an action.
    fn form(&self, path: &str, action: &str) -> String {
        let page = self.until(path, "name=\"plan\"");
        let field =
            |name: &str| page.split_once(&format!("name=\"{name}\" value=\"")).unwrap().1.split('"').next().unwrap();
        format!("token={}&plan={}&action={action}", field("token"), field("plan"))
    }

    fn act(&self, path: &str, action: &str) -> u16 {
        self.send(&format!("POST {path}"), "Sec-Fetch-Site: same-origin\r\n", &self.form(path, action)).0
    }
}

/// With the link that it prints.
fn start(site: &Site, command: &str) -> (Process, String) {
    let mut process = site.spawn(command);
    let link = process.lines().nth(1).unwrap();
    (process, link)
}

fn sign_in(site: &Site, name: &str, role: &str, console: &Browser) -> Browser {
    site.join(name, &format!("{name} --role {role}"));
    Browser::follow(&site.ok(&format!("login {} --config .waterbear/{name}.toml", console.address))).0
}

#[test]
fn only_a_fresh_link_of_a_member_signs_in() {
    let (site, other) = (Site::new(PAIR), Site::new(PAIR));
    let ((_up, link), _other) = (start(&site, "up plant"), other.up());
    let (admin, (status, response)) = Browser::follow(&link);
    assert!(
        status == 303 && response.contains("HttpOnly; SameSite=Lax") && response.contains("default-src 'none'"),
        "{response}"
    );
    let stranger = Browser { cookie: admin.cookie.clone() + "0", ..admin.clone() };
    for path in [
        "/",
        "/plants/Sketch",
        "/plants/Sketch/incidents",
        "/plants/Sketch/plans",
        "/plants/Sketch/network",
        "/plants/Sketch/cluster",
    ] {
        assert_eq!([admin.get(path).0, stranger.get(path).0], [200, 401], "{path}");
    }
    for path in
        ["/plants/0", "/plants/2", "/plants/x", "/plants/Sketch/plans/7", "/plants/Sketch/incidents/7", "/metrics"]
    {
        assert_eq!(admin.get(path).0, 404, "{path}");
    }
    let (fresh, elsewhere) =
        (site.ok("login"), site.ok("login 127.0.0.1:1").replace("127.0.0.1:1/", &format!("{}/", admin.address)));
    let refused = [
        (link, "has been used"),
        (fresh[..fresh.len() - 4].to_owned(), "is incomplete"),
        (elsewhere, "for another console"),
        (other.ok(&format!("login {}", admin.address)), "is not from a viewer"),
    ];
    for (link, reason) in refused {
        let (browser, (status, page)) = Browser::follow(&link);
        assert!(status == 401 && browser.cookie.is_empty() && page.contains(reason), "{page}");
    }
    let again = Browser::follow(&fresh).0;
    let token = again.get("/").1.split_once("name=\"token\" value=\"").unwrap().1.split('"').next().unwrap().to_owned();
    assert_eq!(
        [again.send("POST /logout", "", &format!("token={token}")).0, again.get("/").0, admin.get("/").0],
        [303, 401, 200]
    );
}

#[test]
fn only_an_operator_on_the_consoles_own_page_changes_the_plant() {
    const PLAN: &str = "/plants/Sketch/plans/1";
    let site = Site::new(&format!("{PAIR}approval = 'manual'"));
    let (_up, link) = start(&site, "up plant");
    let admin = Browser::follow(&link).0;
    let [viewer, operator, leaver] = [("vera", "viewer"), ("otto", "operator"), ("lea", "operator")]
        .map(|(name, role)| sign_in(&site, name, role, &admin));
    site.violate_the_goal();
    assert!(!viewer.until(PLAN, "Only an operator").contains("value=\"approve\""));
    assert_eq!(viewer.act(PLAN, "approve"), 403);

    let (form, post) = (operator.form(PLAN, "approve"), &format!("POST {PLAN}"));
    for header in ["Sec-Fetch-Site: same-site\r\n", "Origin: http://127.0.0.1:1\r\n", "Origin: null\r\n"] {
        assert_eq!(operator.send(post, header, &form).0, 403, "{header}");
    }
    for form in [admin.form(PLAN, "approve"), form.replace("token", "other"), form.replace("plan=", "plan=0")] {
        assert_eq!(operator.send(post, "", &form).0, 403, "{form}");
    }
    operator.get(&format!("{PLAN}?{form}"));
    let late = leaver.form(PLAN, "approve");
    site.ok("revoke lea");
    assert_eq!([leaver.send(post, "", &late).0, leaver.get(PLAN).0], [401, 401]);
    assert_eq!(site.json("history")[0]["state"], "awaiting_approval");

    assert_eq!(operator.act(PLAN, "approve"), 303);
    site.until("/incidents/0/state", "resolved");
    assert!(site.ok("audit").contains("admin for otto"));
    site.all("trigger Left.REQ IN=FALSE; trigger Right.REQ IN=FALSE");
    operator.until(PLAN, "Roll back");
    assert_eq!(operator.act(PLAN, "rollback"), 303);
    operator.until("/plants/Sketch/plans/2", "It has changed nothing");
    assert_eq!(
        [operator.act(PLAN, "rollback&accept=on"), operator.act("/plants/Sketch/plans/3", "approve")],
        [303, 303]
    );
    site.until("/contracts", serde_json::json!([]));
}

#[test]
fn one_console_shows_several_plants_and_does_no_more_than_its_own_role_may() {
    let sites =
        ["first", "second"].map(|name| Site::new(&PAIR.replace("manifest\n", &format!("manifest\nname = '{name}'\n"))));
    let (_first, second) = (sites[0].up(), sites[1].up());
    sites[0].join("screen", "screen --role viewer");
    sites[0].project("next", &PAIR.replace("Count: E_CTU", "Count: E_CTU, Spare: E_SPLIT"));
    sites[0].ok("apply next");
    let other = sites[1].path(".waterbear/client.toml");
    let (_console, link) = start(&sites[0], &format!("console .waterbear/screen.toml {}", other.display()));
    let both = Browser::follow(&link).0;
    assert!(both.until("/", ">first<").contains(">second<"));
    assert!(both.until("/plants/first/plans/1", "App.Spare").contains("CREATE"));
    assert_eq!(both.get("/plants/2,second/network").0, 200);

    let admin = Browser::follow(&sites[0].ok(&format!("login {}", both.address))).0;
    assert!(!admin.until("/", ">first<").contains(">second<"));
    assert_eq!([admin.get("/plants/2,second").0, admin.act("/plants/first/plans/1", "rollback")], [401, 403]);
    drop(second);
    assert!(both.until("/", "unreachable").contains("healthy"));
}

#[test]
fn a_new_version_is_rolled_back_from_its_page() {
    let site = Site::new(PAIR);
    let (_up, link) = start(&site, "up plant");
    let before = site.json("status")["project"].clone();
    site.project("next", &PAIR.replace("Count: E_CTU", "Count: E_CTU, Spare: E_SPLIT"));
    site.ok("apply next");
    assert_eq!(Browser::follow(&link).0.act("/plants/Sketch/plans/1", "rollback"), 303);
    site.until("/project", before);
}

#[test]
fn a_fleet_s_console_shows_each_member_its_own_plants() {
    let site = Site::new(PAIR);
    let (_up, link) = start(&site, "up plant");
    site.all("plant add plant --name north/1 --label site=lyon --no-agents; plant add plant --name south --no-agents");
    let admin = Browser::follow(&link).0;
    assert!(admin.until("/", ">south<").contains("href=\"/plants/north%2F1\""));
    let some = admin.get("/?select=site%3Dlyon").1;
    assert!(some.contains(">north/1<") && !some.contains(">south<"));

    site.join("nora", "nora --role viewer --plant north/1");
    let sam = sign_in(&site, "sam", "operator --plant south", &admin);
    assert!(!sam.until("/", ">south<").contains("north"));
    assert!(!sam.until("/plants/south/cluster", "sam").contains("nora"));
    let paths = ["/plants/north%2F1", "/plants/Sketch/plans", "/plants/west"];
    assert_eq!([paths.map(|path| sam.get(path).0), paths.map(|path| admin.get(path).0)], [[401; 3], [200, 200, 404]]);
}

#[test]
fn an_observed_incident_shows_its_fix_and_offers_its_recording_to_members_only() {
    let (site, address, _device) = rinser(BOTH_OPEN, BOOT_FILE);
    let (_observer, link) = start(&site, &format!("observe rinser --forte PLC={address}"));
    let (admin, path) = (Browser::follow(&link).0, "/plants/Rinser/incidents/1/recording");
    assert!(admin.until("/plants/Rinser/incidents/1", "withdraw Drain.EO[Q] while Inlet.Q").contains(path));
    let (status, response) = admin.get(path);
    assert!(
        status == 200 && response.contains("incident-1.jsonl") && response.contains(r#""App.Drain.Q":true"#),
        "{response}"
    );
    assert_eq!(Browser { cookie: String::new(), ..admin }.get(path).0, 401);
}
