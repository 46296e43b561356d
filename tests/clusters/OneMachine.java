import java.io.File;
import java.io.FileOutputStream;
import java.util.Map;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

/** Runs HDFS and YARN in the current folder, and writes their clients' settings into it. */
public class OneMachine {
  static final String LOOPBACK = "127.0.0.1";

  public static void main(String[] arguments) throws Exception {
    Configuration settings = new YarnConfiguration();
    settings.set(MiniDFSCluster.HDFS_MINIDFS_BASEDIR, new File("hdfs").getAbsolutePath());
    MiniDFSCluster hdfs = new MiniDFSCluster.Builder(settings).numDataNodes(1).build();
    hdfs.waitActive();

    for (String daemon : new String[] {"resourcemanager", "nodemanager"}) {
      settings.set("yarn." + daemon + ".hostname", LOOPBACK);
      settings.set("yarn." + daemon + ".bind-host", LOOPBACK);
    }
    Map.of(
            "yarn.scheduler.capacity.root.queues", "default",
            "yarn.scheduler.capacity.root.default.capacity", "100",
            "yarn.scheduler.capacity.maximum-am-resource-percent", "1",
            "yarn.scheduler.capacity.node-locality-delay", "-1",
            "yarn.minicluster.yarn.nodemanager.resource.memory-mb", "16384",
            "yarn.nodemanager.vmem-check-enabled", "false",
            "yarn.nodemanager.disk-health-checker.enable", "false")
        .forEach(settings::set);
    MiniYARNCluster yarn = new MiniYARNCluster("one-machine", 1, 1, 1);
    yarn.init(settings);
    yarn.start();
    yarn.waitForNodeManagersToConnect(60_000);

    Configuration forClients = new Configuration(yarn.getConfig());
    forClients.set("fs.defaultFS", hdfs.getURI().toString());
    // The mini cluster names a class of its own for this, which Spark does not have.
    forClients.unset("net.topology.node.switch.mapping.impl");
    new File("conf").mkdir();
    for (String name : new String[] {"core", "yarn"}) {
      try (FileOutputStream file = new FileOutputStream("conf/" + name + "-site.xml")) {
        forClients.writeXml(file);
      }
    }
    new File("ready").createNewFile();
    Thread.currentThread().join();
  }
}
