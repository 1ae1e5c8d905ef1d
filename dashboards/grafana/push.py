"""Installs the folder, datasource and dashboards through Grafana's HTTP API."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from grafana_client import GrafanaApi
from grafana_client.client import GrafanaException

from dashboards.grafana.catalogue import FOLDER_TITLE, FOLDER_UID, Json, dashboards
from stream_scoring.errors import InputError

_TIMEOUT_SECONDS = 30
_ADVICE = {
    401: "check grafana_token, or grafana_username and grafana_password",
    403: "it takes the Admin role, and what was provisioned from files cannot be pushed",
    404: "check that the URL is Grafana's own",
    409: f"rename what is already called {FOLDER_TITLE}",
}


def push(url: str, login: str | tuple[str, str] | None, source: Json) -> Iterator[str]:
    """Yields each dashboard's address. All have fixed uids, so a second push replaces the first."""
    # Without the slash, the client would glue "api" to a path such as /grafana.
    grafana = GrafanaApi.from_url(f"{url}/", login, timeout=_TIMEOUT_SECONDS)
    with _explained("the folder"):
        if not _exists(grafana.folder.get_folder, FOLDER_UID):
            grafana.folder.create_folder(FOLDER_TITLE, uid=FOLDER_UID)
    with _explained("the datasource"):
        if _exists(grafana.datasource.get_datasource_by_uid, source["uid"]):
            grafana.datasource.update_datasource_by_uid(source["uid"], source)
        else:
            grafana.datasource.create_datasource(source)
    for name, board in dashboards().items():
        with _explained(f"the {name} dashboard"):
            saved = {"dashboard": board, "folderUid": FOLDER_UID, "overwrite": True}
            _from_grafana(grafana.dashboard.update_dashboard(saved))
        yield f"{url}/d/{board['uid']}"


def _exists(get: Callable[[str], object], uid: str) -> bool:
    try:
        _from_grafana(get(uid))
    except GrafanaException as error:
        # Grafana can answer 403 for what does not exist. Creating it then tells which it was.
        if error.status_code in (403, 404):
            return False
        raise
    return True


def _from_grafana(answer: object) -> None:
    # A proxy's login page comes with status 200 too.
    if not isinstance(answer, dict) or "uid" not in answer:
        raise InputError("grafana: the answer did not come from Grafana's API; check the URL")


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except GrafanaException as error:
        if not error.status_code:
            raise InputError(f"Grafana did not answer within {_TIMEOUT_SECONDS} s") from None
        said = error.response.get("message") if isinstance(error.response, dict) else None
        causes = filter(None, (str(error.status_code), said, _ADVICE.get(error.status_code)))
        raise InputError(f"Grafana refused {what}: {': '.join(causes)}") from None
    except OSError as error:
        # Only its kind: the library's message can quote a header with the token.
        raise InputError(f"Grafana cannot be reached ({type(error).__name__})") from None
