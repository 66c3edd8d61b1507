//! A manifest's stations, links and products, with their names resolved.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_engine::Time;
use waterbear_model::manifest::production as written;
use waterbear_model::{Code, Diagnostic, Diagnostics, Location, Manifest, Setting, System};

/// Over all products: the steps of the recipe, and one more.
pub(crate) const MAX_STAGES: usize = 1000;
/// Into one station, or out of it. The same goes for its tools.
pub(crate) const MAX_PORTS: usize = 256;

pub(crate) struct Function {
    pub(crate) name: String,
    pub(crate) time: Time,
    pub(crate) tool: Option<[(String, Location); 2]>,
}

pub(crate) struct Station {
    pub(crate) name: String,
    /// Its device and resource, unless it runs on the implicit device.
    pub(crate) place: Option<[String; 2]>,
    pub(crate) functions: Vec<Function>,
    pub(crate) handling: Time,
    /// Positions in [`Line::links`].
    pub(crate) incoming: Vec<usize>,
    pub(crate) outgoing: Vec<usize>,
    pub(crate) at: Location,
}

pub(crate) struct Link {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) time: Time,
}

pub(crate) struct Product {
    pub(crate) name: String,
    pub(crate) recipe: Vec<String>,
    pub(crate) share: u16,
    /// The stage of a workpiece on which nothing has been done.
    pub(crate) first: usize,
    pub(crate) at: Location,
}

/// A production line: a manifest's stations, links and products, with their names resolved.
pub struct Line {
    pub(crate) stations: Vec<Station>,
    pub(crate) links: Vec<Link>,
    pub(crate) products: Vec<Product>,
    pub(crate) entry: usize,
    pub(crate) exit: usize,
    /// A position in the system's.
    pub(crate) application: usize,
}

struct Binder<'a> {
    manifest: &'a Manifest,
    system: &'a System,
}

fn text(setting: &Setting) -> &str {
    setting.get_ref().trim()
}

impl Binder<'_> {
    fn problem(&self, setting: &Setting, message: String) -> Diagnostic {
        Diagnostic::new(Code::Production, &self.manifest.locate(setting), message)
    }

    fn find<'n>(
        &self,
        what: &str,
        name: (&Setting, &str),
        known: impl Iterator<Item = &'n str> + Clone,
    ) -> Result<usize, Diagnostic> {
        known.clone().position(|candidate| candidate.eq_ignore_ascii_case(name.1)).ok_or_else(|| {
            let problem = self.problem(name.0, format!("there is no {what} named {}", name.1));
            problem.suggest(name.1, &format!("the {what}s are"), known)
        })
    }

    fn time(&self, setting: Option<&Setting>) -> Result<Time, Diagnostic> {
        const LONGEST: Time = Time(1000 * 3_600_000_000_000);
        let Some(setting) = setting else { return Ok(Time(0)) };
        let time = Time::parse(text(setting)).filter(|time| *time <= LONGEST);
        time.ok_or_else(|| self.problem(setting, format!("expected a time such as 2s, found `{}`", text(setting))))
    }

    fn place(&self, setting: &Setting) -> Result<[String; 2], Diagnostic> {
        let (device, resource) = text(setting).split_once('.').unzip();
        let (devices, name) = (&self.system.devices, device.unwrap_or(text(setting)));
        let device = &devices[self.find("device", (setting, name), devices.iter().map(|device| &*device.name))?];
        let resources = device.resources.iter().map(|resource| &*resource.name);
        let position = resource.map_or(Ok(0), |name| self.find("resource", (setting, name), resources))?;
        let resource = device.resources.get(position);
        let resource = resource.ok_or_else(|| self.problem(setting, format!("{} has no resource", device.name)))?;
        Ok([device.name.clone(), resource.name.clone()])
    }

    fn station(&self, station: &written::Station) -> Result<Station, Diagnostic> {
        let name = text(&station.name);
        let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !plain || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
            let problem = self.problem(&station.name, format!("`{name}` cannot be the name of a station's block"));
            return Err(problem.help("use letters, digits and underscores, and start with a letter"));
        }
        if name.to_uppercase().starts_with("FEEDER") && (name.len() == 6 || name[6..].starts_with('_')) {
            return Err(self.problem(&station.name, format!("{name} is the name of a block that feeds the line")));
        }
        let mut functions = Vec::new();
        for (name, setting) in &station.functions {
            let time = self.time(Some(setting))?;
            if time.0 == 0 {
                return Err(self.problem(setting, format!("function {} must take some time", text(name))));
            }
            functions.push(Function { name: text(name).to_owned(), time, tool: None });
        }
        for (name, tool) in &station.tools {
            let position =
                self.find("function", (name, text(name)), functions.iter().map(|function| &*function.name))?;
            let end = |event: &Setting| (text(event).to_owned(), self.manifest.locate(event));
            functions[position].tool = Some([&tool.start, &tool.done].map(end));
        }
        Ok(Station {
            name: name.to_owned(),
            place: station.device.as_ref().map(|device| self.place(device)).transpose()?,
            functions,
            handling: self.time(station.handling.as_ref())?,
            incoming: Vec::new(),
            outgoing: Vec::new(),
            at: self.manifest.locate(&station.name),
        })
    }

    fn station_named(&self, stations: &[Station], name: &Setting) -> Result<usize, Diagnostic> {
        self.find("station", (name, text(name)), stations.iter().map(|station| &*station.name))
    }

    fn link(&self, link: &written::Link, line: &mut Line) -> Result<(), Diagnostic> {
        let (from, to) =
            (self.station_named(&line.stations, &link.from)?, self.station_named(&line.stations, &link.to)?);
        let time = self.time(link.time.as_ref())?;
        for (from, to) in [(from, to)].into_iter().chain(link.both_ways.then_some((to, from))) {
            let flaw = match line.link_between(from, to) {
                _ if from == to => "leads back to its start".to_owned(),
                Some(_) => "is there twice".to_owned(),
                None if line.stations[from].outgoing.len().max(line.stations[to].incoming.len()) + 1 >= MAX_PORTS => {
                    format!("is one too many; a station has fewer than {MAX_PORTS} each way")
                }
                None => {
                    line.stations[from].outgoing.push(line.links.len());
                    line.stations[to].incoming.push(line.links.len());
                    line.links.push(Link { from, to, time });
                    continue;
                }
            };
            let [from, to] = [from, to].map(|station| &line.stations[station].name);
            return Err(self.problem(&link.from, format!("the link from {from} to {to} {flaw}")));
        }
        Ok(())
    }

    fn product(&self, product: &written::Product, line: &Line) -> Result<Product, Diagnostic> {
        let functions = line.stations.iter().flat_map(|station| &station.functions).map(|function| &*function.name);
        let (functions, name): (BTreeSet<&str>, _) = (functions.collect(), text(&product.name));
        for step in &product.recipe {
            self.find("function", (step, text(step)), functions.iter().copied())?;
        }
        let flaw = match product.share {
            _ if product.recipe.is_empty() => "has an empty recipe".to_owned(),
            _ if line.products.iter().any(|earlier| earlier.name.eq_ignore_ascii_case(name)) => {
                "is there twice".to_owned()
            }
            _ if line.stages() + product.recipe.len() >= MAX_STAGES => {
                format!("brings the recipes to {MAX_STAGES} steps or more")
            }
            Some(0) => "has a share of 0".to_owned(),
            share => {
                let recipe = product.recipe.iter().map(|step| text(step).to_owned()).collect();
                let (first, at) = (line.stages(), self.manifest.locate(&product.name));
                return Ok(Product { name: name.to_owned(), recipe, share: share.unwrap_or(1), first, at });
            }
        };
        Err(self.problem(&product.name, format!("product {name} {flaw}")))
    }
}

impl Line {
    /// Resolves a manifest's line against a system. `None` if the manifest has no line.
    pub fn bind(manifest: &Manifest, system: &System) -> Result<Option<Line>, Diagnostics> {
        let Some(written) = &manifest.production else { return Ok(None) };
        let (binder, mut errors, mut stations) = (Binder { manifest, system }, Diagnostics::default(), Vec::new());
        if written.stations.is_empty() || written.products.is_empty() {
            let message = "a line needs a [[production.station]] and a [[production.product]]";
            return Err(Diagnostic::new(Code::Production, &manifest.start(), message).into());
        }
        let mut users = BTreeMap::new();
        for station in &written.stations {
            if binder.station_named(&stations, &station.name).is_ok() {
                errors.push(binder.problem(&station.name, format!("there are two stations named {}", station.name)));
            }
            stations.extend(errors.take(binder.station(station)));
            for tool in station.tools.values() {
                let user = users.entry(text(&tool.done).to_uppercase()).or_insert(text(&station.name));
                if *user != text(&station.name) {
                    errors.push(binder.problem(&tool.done, format!("{} ends work at {user} already", tool.done)));
                }
            }
        }
        errors.or(())?;
        let mut end = |name: &Option<Setting>| errors.take(binder.station_named(&stations, name.as_ref()?));
        let (entry, exit) = (end(&written.entry).unwrap_or(0), end(&written.exit).unwrap_or(stations.len() - 1));
        let applications = system.applications.iter().map(|application| &*application.name);
        let application =
            written.application.as_ref().map(|name| binder.find("application", (name, text(name)), applications));
        let application = application.and_then(|found| errors.take(found)).unwrap_or(0);
        let mut line = Line { stations, links: Vec::new(), products: Vec::new(), entry, exit, application };
        for link in &written.links {
            errors.take(binder.link(link, &mut line));
        }
        for product in &written.products {
            let product = errors.take(binder.product(product, &line));
            line.products.extend(product);
        }
        errors.or(Some(line))
    }

    pub(crate) fn stages(&self) -> usize {
        self.products.last().map_or(0, |last| last.first + last.recipe.len() + 1)
    }

    pub(crate) fn link_between(&self, from: usize, to: usize) -> Option<usize> {
        self.stations[from].outgoing.iter().copied().find(|link| self.links[*link].to == to)
    }

    /// For each station, whether its device is one of these.
    pub(crate) fn stations_on(&self, devices: &BTreeSet<String>) -> Vec<bool> {
        self.stations.iter().map(|station| devices.contains(station.device())).collect()
    }

    /// The part of all workpieces that are of this product.
    pub(crate) fn part(&self, product: usize) -> f64 {
        f64::from(self.products[product].share)
            / self.products.iter().map(|product| f64::from(product.share)).sum::<f64>()
    }
}

impl Station {
    pub(crate) fn device(&self) -> &str {
        self.place.as_ref().map_or(waterbear_model::IMPLICIT_DEVICE, |[device, _]| device)
    }

    /// What it does to a workpiece of this product with so many steps done, if anything.
    pub(crate) fn next_function(&self, product: &Product, done: usize) -> Option<&Function> {
        let wanted = product.recipe.get(done)?;
        self.functions.iter().find(|function| function.name.eq_ignore_ascii_case(wanted))
    }
}
