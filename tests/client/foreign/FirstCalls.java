import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublisher;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;
import java.nio.file.Path;

/** Arguments: the server's URL, a table, a fit's request and a prediction's. */
public class FirstCalls {
    public static void main(String[] arguments) throws Exception {
        String url = arguments[0];
        post(url + "/datasets?name=java", BodyPublishers.ofFile(Path.of(arguments[1])));
        post(url + "/fits?wait=90", BodyPublishers.ofString(arguments[2]));
        post(url + "/predict", BodyPublishers.ofString(arguments[3]));
    }

    static void post(String url, BodyPublisher body) throws Exception {
        // A new client each time, so that every request offers to change to HTTP/2.
        HttpRequest request = HttpRequest.newBuilder(URI.create(url)).POST(body).build();
        System.out.println(HttpClient.newHttpClient().send(request, BodyHandlers.ofString()).body());
    }
}
