from oilgate._support.address import parse_address
from oilgate._support.extras import require_extra
from oilgate.faces._face import Face
from oilgate.faces._site import Site


def require_libraries() -> None:
    for module in ("aiohttp", "prometheus_client", "xlsxwriter"):
        require_extra("web", module, "the web page")


def make(site: Site) -> tuple[str, Face]:
    require_libraries()
    from oilgate.faces.web._face import WebFace
    from oilgate.faces.web._overview import Parts

    web = site.config.web
    assert web is not None
    parts = Parts(site.sensors, list(site.links.values()), site.store, site.uplink, site.machine)
    return "the web page", WebFace(parts, parse_address(web.address), web.hosts)
